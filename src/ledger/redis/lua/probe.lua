-- Runs every command that a charge needs, and leaves the key as it was, for it may be a counter. A
-- server that is read-only or out of memory fails at the SET, whether or not the key exists.
local value = redis.pcall('GET', KEYS[1])
if type(value) == 'table' and not string.find(value.err, 'WRONGTYPE', 1, true) then return value end
redis.call('SET', KEYS[1], '', 'NX', 'PX', 1000)
if not value or value == '' then redis.call('DEL', KEYS[1]) end
return struct.pack('<d', now)
