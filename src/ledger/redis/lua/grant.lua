-- Changes the grant of one key: the twin of `Memory::grant` and `Usage::changed_grant`. Replies with the time,
-- 1 and the counter afterwards, or with the time and OTHER_PERIOD.
--
-- ARGV[1] is one packed string, written by `Scripts::grant` and read as in args.lua:
--   1-8 the limits   9-11 AMOUNT   12-13 the period   14 REVOKE
local REVOKE, OTHER_PERIOD = 14, 2

local args = { struct.unpack('<dddddddddddddd', ARGV[1]) }
if now < args[STARTS] or now >= args[ENDS] then return struct.pack('<dd', now, OTHER_PERIOD) end
local counter = decode(read(KEYS[1]))
if not counter then return redis.error_reply(FOREIGN .. KEYS[1]) end

-- Saved under the old grant, so that a faster refill applies only from now on.
advance(counter, args, now)
local grant = counter[GRANT] or { 0, 0, 0, 0 }
if args[GCRA] == 0 then
  grant[LAPSES] = math.max(grant[LAPSES], args[KEPT_UNTIL] > 0 and args[ENDS] or counter[SINCE + 1] + args[PERIOD])
elseif not counter[GRANT] then
  grant[LAPSES] = now + args[PERIOD]
end
for kind = 1, 2 do grant[kind] = math.min(grant[kind] + args[AMOUNT + kind], MAX) end
set_grant(counter, args[REVOKE] == 0 and grant)
write(KEYS[1], spend(counter, args, false))
return struct.pack('<dd', now, 1) .. describe(decode(read(KEYS[1])))
