-- Gathers the writes that many runs make to one key, since a command costs more than its work.
--
-- `flush_writes` removes before it adds, and nothing else sees a write until then. So a script may
-- gather only what concerns a run's own members, and must not add one before it removes the same.

local MAX_ARGUMENTS = 2000 -- `unpack` has a limit. It is even, so that pairs stay together.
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

-- Calls a function with all of a list as its arguments, or with one part after another.
local function in_parts(list, call)
  for first = 1, #list, MAX_ARGUMENTS do
    call(unpack(list, first, math.min(first + MAX_ARGUMENTS - 1, #list)))
  end
end

local function flush_writes()
  for _, command in ipairs(GATHERED_COMMANDS) do
    for key, arguments in pairs(gathered[command] or {}) do
      in_parts(arguments, function(...) redis.call(command, key, ...) end)
    end
  end
  gathered = {}
end
