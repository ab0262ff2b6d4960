#!lua
-- Fixes a namespace's settings, unless another process just did. KEYS: settings. ARGV: the fields.

if redis.call('EXISTS', KEYS[1]) == 0 then redis.call('HSET', KEYS[1], unpack(ARGV)) end
return redis.call('HGETALL', KEYS[1])
