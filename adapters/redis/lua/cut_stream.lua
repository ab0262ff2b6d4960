#!lua flags=allow-oom
-- Drops a stream's events before a snapshot, a bounded number in each call.
--
-- Returns 'cut', 'more' if it must be called again, or 'changed' if the snapshot is another.

local stream = KEYS[1]
local position = ARGV[1]
local expected_hash = ARGV[2]

if hash_at(stream, position) ~= expected_hash then
  return 'changed'
end
return trim_before(stream, position) and 'cut' or 'more'
