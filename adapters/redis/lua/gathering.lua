-- Gathers the writes that many runs make to one key, since a command costs more than its work.
--
-- `flush_writes` removes before it adds, and nothing else sees a write until then. So a script may
-- gather only what concerns a run's own members, and must not add one before it removes the same.
-- A call has a few hundred runs at most, and so stays far below the 8,000 values of an `unpack`.

local GATHERED_COMMANDS = { 'ZREM', 'SREM', 'ZADD', 'SADD', 'HSET' }

local gathered = {} -- command -> key -> arguments

-- Returns the list that a table has under a key, and first makes it if there is none.
local function list_in(lists, key)
  local list = lists[key]
  if not list then
    list = {}
    lists[key] = list
  end
  return list
end

local function gather(command, key, first, second)
  local arguments = list_in(list_in(gathered, command), key)
  local count = #arguments
  arguments[count + 1] = first
  arguments[count + 2] = second
end

local function flush_writes()
  for _, command in ipairs(GATHERED_COMMANDS) do
    for key, arguments in pairs(gathered[command] or {}) do
      redis.call(command, key, unpack(arguments))
    end
  end
  gathered = {}
end
