-- Shared by all scripts. It is inserted into each of them, below the `#!lua` line, and so are the
-- files that a line `-- INCLUDES: NAME, NAME` of the script names.

local PIECE_TOKEN_PREFIX = 'pieces:'

-- Converts a reply to TIME to milliseconds since the epoch.
local function to_milliseconds(time)
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

-- Returns the hash of a stream's entry, which is its last field, or nil if there is no entry.
local function hash_of(entry)
  if entry then
    local fields = entry[2]
    return fields[#fields]
  end
  return nil
end

local function hash_at(stream, position)
  return hash_of(redis.call('XRANGE', stream, position, position)[1])
end

-- Drops a bounded number of a stream's entries before an id. Returns whether none of those is left.
local function trim_before(stream, id)
  local limit = 10000
  if redis.call('XTRIM', stream, 'MINID', '~', id, 'LIMIT', limit) > limit / 2 then
    return false
  end
  redis.call('XTRIM', stream, 'MINID', id)
  return true
end

-- Converts a reply of alternating names and values to a table.
local function pairs_to_table(reply)
  local fields = {}
  for index = 1, #reply, 2 do
    fields[reply[index]] = reply[index + 1]
  end
  return fields
end

-- Returns whether a stream's next writer is a piece of a large commit. pieces.py describes those.
local function is_piece_token(writer)
  return string.sub(writer, 1, #PIECE_TOKEN_PREFIX) == PIECE_TOKEN_PREFIX
end

-- Returns the set of the indexes of those of the first KEYS that exist with the wrong type, and
-- the type of each key. Redis does not roll a script back, so checks come before the first write.
local function find_damaged_keys(expected_types)
  local damaged, actual_types = {}, {}
  for index, expected_type in ipairs(expected_types) do
    if expected_type ~= 'any' then
      local actual_type = redis.call('TYPE', KEYS[index]).ok
      actual_types[KEYS[index]] = actual_type
      if actual_type ~= 'none' and actual_type ~= expected_type then
        damaged[index] = true
      end
    end
  end
  return damaged, actual_types
end
