-- Stores the tier after the 't' in ARGV[1], as a charge would. If ARGV[1] is empty, only reads.
-- Replies with the time and the tier that was there.
local old, new = read(KEYS[1]), last_seen_value(ARGV[1])
if ARGV[1] ~= '' and new ~= old then write(KEYS[1], new, now + SEEN_FOR) end
return struct.pack('<d', now) .. (old and string.match(old, '^%d+:(.*)$') or '')
