#!lua flags=allow-oom
-- Moves the copier's cursor to an entry of the feed. After a fail-over the entry may be gone, and
-- others that have not been copied may stand before its id.

local feed = KEYS[1]
local cursors = KEYS[2]
local copier = ARGV[1]
local entry_id = ARGV[2]
local pointers = ARGV[3]

local entry = redis.call('XRANGE', feed, entry_id, entry_id)[1]
if entry and entry[2][2] == pointers then
  redis.call('HSET', cursors, copier, entry_id)
end
