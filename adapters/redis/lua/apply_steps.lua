#!lua flags=allow-oom
-- Applies steps that belong to no commit. It may run on a full server, because the steps that
-- free memory come through here.
--
-- KEYS: the keys that the steps refer to by index
-- ARGV: the type of each key as JSON, and the steps as JSON
--
-- INCLUDES: queues, gathering, queue_changes, steps

local key_types = cjson.decode(ARGV[1])
local steps = cjson.decode(ARGV[2])

local damaged_index = next((find_damaged_keys(key_types)))
if damaged_index then
  return redis.error_reply('WRONGTYPE ' .. KEYS[damaged_index])
end
apply_steps(steps)
flush_queues()
