-- Adds to one key what an instance admitted while Redis was away, whether or not it fits, unless this
-- batch has been added before. Replies with the time, 1 if the batch was new, and the counter afterwards.
--
-- ARGV[1] is one packed string, written by `Scripts::write_back` and read as in args.lua:
--   1-8 the limits   9-11 AMOUNT   12 WINDOW_AGE   13 INSTANCE   14 BATCH
local WINDOW_AGE, INSTANCE, BATCH = 12, 13, 14
local MOST_INSTANCES = 256

local counter = decode(read(KEYS[1]))
if not counter then return redis.error_reply(FOREIGN .. KEYS[1]) end
local args = { struct.unpack('<dddddddddddddd', ARGV[1]) }
counter[SECTIONS] = counter[SECTIONS] or {}

-- Each instance's last batch, the latest at the end.
local written, others = counter[SECTIONS][WRITTEN_BACK] or '', {}
for at = 1, #written, RECORD do
  local instance, batch = struct.unpack('<dd', written, at)
  if -instance ~= args[INSTANCE] then
    others[#others + 1] = string.sub(written, at, at + RECORD - 1)
  elseif -batch >= args[BATCH] then
    return struct.pack('<dd', now, 0) .. describe(counter)
  end
end
others[#others + 1] = struct.pack('<dd', -args[INSTANCE], -args[BATCH])
counter[SECTIONS][WRITTEN_BACK] = table.concat(others, '', math.max(#others - MOST_INSTANCES + 1, 1))

advance(counter, args, math.max(now - args[WINDOW_AGE], 1))
write(KEYS[1], spend(counter, args, true))
return struct.pack('<dd', now, 1) .. describe(counter)
