#!lua
-- Takes up to so many entries from some queues, evenly. KEYS: the queues. ARGV: worker, most.

local worker, most, runs = ARGV[1], tonumber(ARGV[2]), {}

local function take(queue, count)
  local read = { 'XREADGROUP', 'GROUP', 'workers', worker, 'COUNT', count, 'STREAMS', queue, '>' }
  local reply = redis.pcall(unpack(read))
  if reply and reply.err then
    -- From 0, not from the end: runs may have been waiting since before any worker came.
    redis.pcall('XGROUP', 'CREATE', queue, 'workers', '0', 'MKSTREAM')
    reply = redis.call(unpack(read))
  end
  for _, entry in ipairs(reply and reply[1][2] or {}) do
    runs[#runs + 1] = entry[2][2]
  end
end

for _, share in ipairs({ math.ceil(most / #KEYS), most }) do
  for _, queue in ipairs(KEYS) do
    if #runs < most then take(queue, math.min(share, most - #runs)) end
  end
end
return runs
