-- Makes independent charges, one after another. Each spends on all of its counters or on none.
--
-- ARGV[1], written by `Scripts::charge`, has a record for each key: which other ARGV says what the key is, whether
-- it is the last key of its charge, and the cost. Keys share such an argument where it is the same. It is one of:
--   the packed `args` of a counter, which start with a zero byte
--   's' for the previous period of the next counter, whose slots count too
--   't' and a tier's name for the key that remembers the client's tier
local PREVIOUS_PERIOD, LAST_SEEN = 115, 116
-- The reply, read by `charge_results`, is the time, and for each charge its counters as found and its decision.
-- A counter starts with one of these bytes, or is a plain window's value, which starts with 1.
local MISSING, DESCRIBED, NOT_A_COUNTER, OTHER_PERIOD, REFUSED, ADMITTED = '\0', '\2', '\3', '\4', '\5', '\6'

-- Nothing is written until every key has been read, so a call that fails on a key can be sent again.
-- An expiry is false if the key keeps the one it has.
local values, expiries = {}, {}
local all_args, reply, replied = {}, { struct.pack('<d', now), '', '' }, 1
local records, at, charge_counter = ARGV[1], 1, nil
-- The state of the current charge. `pending` has three entries for each counter: its key, and either the value and
-- expiry from `charge_plain_window`, or the function from `charge_counter` and nil.
local admitted, failed, pending, pending_size = true, false, { nil, nil, nil }, 0
local previous, seen_key, seen_value

for index = 1, #KEYS do
  local key, argument, ends_charge, requests, upload, download = KEYS[index]
  argument, ends_charge, requests, upload, download, at = struct.unpack('<I4Bddd', records, at)
  local value, args = values[key], all_args[argument]
  if value == nil then
    value = read(key)
    values[key] = value
  end

  local role = not args and string.byte(ARGV[argument])
  if role == PREVIOUS_PERIOD then
    previous = value
  elseif role == LAST_SEEN then
    seen_value = last_seen_value(ARGV[argument])
    seen_key = seen_value ~= value and key
  else
    if not args then
      args = { struct.unpack('<ddddddddddddddddddddddc8', ARGV[argument]) }
      all_args[argument] = args
    end
    local found, fits, change, expiry = value or MISSING
    if now < args[STARTS] or now >= args[ENDS] then
      found, failed = OTHER_PERIOD, true
    else
      if args[PLAIN] == 1 then fits, change, expiry = charge_plain_window(value, args, requests, upload, download) end
      if fits == nil then
        charge_counter = charge_counter or load_rules()
        fits, found, change = charge_counter(value, previous, args, requests, upload, download)
        if found then found = DESCRIBED .. found else found, failed = NOT_A_COUNTER, true end
      end
    end
    if not fits and args[SHADOW] == 0 then admitted = false end
    if change and args[DRY_RUN] == 0 then
      pending[pending_size + 1], pending[pending_size + 2], pending[pending_size + 3] = key, change, expiry
      pending_size = pending_size + 3
    end
    replied, previous = replied + 1, nil
    reply[replied] = found
  end

  if ends_charge == 1 then
    if not failed then
      for entry = 1, pending_size, 3 do
        local changed_key, new_value, expiry = pending[entry], pending[entry + 1], pending[entry + 2]
        if expiry == nil then new_value, expiry = new_value(admitted) elseif not admitted then new_value = nil end
        if new_value ~= nil then
          values[changed_key], expiries[changed_key] = new_value, expiry or expiries[changed_key] or false
        end
      end
      if seen_key then values[seen_key], expiries[seen_key] = seen_value, now + SEEN_FOR end
    end
    replied = replied + 1
    reply[replied] = admitted and ADMITTED or REFUSED
    admitted, failed, pending_size, seen_key = true, false, 0, nil
  end
end

for key, expiry in pairs(expiries) do
  if expiry then write(key, values[key], expiry) else redis.call('SET', key, values[key], 'KEEPTTL') end
end
return table.concat(reply)
