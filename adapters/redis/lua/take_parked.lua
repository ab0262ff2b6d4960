#!lua
-- Takes the oldest entries that are parked with one consumer for a worker.
--
-- Returns the run of each entry.
--
-- INCLUDES: queues

local queue = KEYS[1]
local consumer = ARGV[1]
local worker = ARGV[2]
local max_entries = ARGV[3]

local runs = {}
local parked = redis.pcall('XPENDING', queue, CONSUMER_GROUP, '-', '+', max_entries, consumer)
for _, pending in ipairs(parked) do
  local entry = redis.call('XCLAIM', queue, CONSUMER_GROUP, worker, 0, pending[1])[1]
  if entry then
    local fields = entry[2]
    runs[#runs + 1] = fields[2]
  end
end
return runs
