-- Put at the head of every script, below its first line.

local function milliseconds(time)
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

-- Takes a run's entry off a queue. `offers` maps each run to its one entry.
local function withdraw(queue, offers, run)
  local entry = redis.call('HGET', offers, run)
  if entry then
    redis.call('XACK', queue, 'workers', entry)
    redis.call('XDEL', queue, entry)
    redis.call('HDEL', offers, run)
  end
end

-- Puts a run's entry at the back of a queue.
local function offer(queue, offers, run)
  withdraw(queue, offers, run)
  redis.call('HSET', offers, run, redis.call('XADD', queue, '*', 'run', run))
end

-- Redis does not roll a script back, so whatever could fail is ruled out before the first write.
local function refusal(types, commands)
  for index, expected in ipairs(types) do
    local found = redis.call('TYPE', KEYS[index]).ok
    if found ~= 'none' and found ~= expected then
      return redis.error_reply('WRONGTYPE ' .. KEYS[index] .. ' is a ' .. found)
    end
  end
  for _, command in ipairs(commands) do
    if not redis.acl_check_cmd(unpack(command)) then
      return redis.error_reply('NOPERM it may not run ' .. command[1])
    end
  end
end

-- Applies the steps that effects.py lists. Each is a command, the index of its key, and the rest.
local function apply(steps)
  for _, step in ipairs(steps) do
    local name = step[1]
    if name == 'offer' then
      offer(KEYS[step[2]], KEYS[step[3]], step[4])
    elseif name == 'withdraw' then
      withdraw(KEYS[step[2]], KEYS[step[3]], step[4])
    elseif name == 'update' then
      if redis.call('HEXISTS', KEYS[step[2]], step[3]) == 1 then
        redis.call('HSET', KEYS[step[2]], step[3], step[4])
      end
    elseif name == 'SPUBLISH' then
      redis.pcall(unpack(step)) -- Only a hint: a user without channels must still commit.
    else
      redis.call(name, KEYS[step[2]], unpack(step, 3))
    end
  end
end
