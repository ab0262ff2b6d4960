#!lua
-- Changes the output of a run, unless the run has left Redis: nothing would ever delete it then.
--
-- ARGV: the fields to set as a JSON object, and those to delete as a JSON list

local stream = KEYS[1]
local output = KEYS[2]

if redis.call('EXISTS', stream) == 0 then
  return
end
for field, text in pairs(cjson.decode(ARGV[1])) do
  redis.call('HSET', output, field, text)
end
for _, field in ipairs(cjson.decode(ARGV[2])) do
  redis.call('HDEL', output, field)
end
redis.pcall('SPUBLISH', stream, '')
