-- Reserves room for a part, unless the upload's sum would exceed the cap. Replies with the time and that sum, or with
-- the time and -1 if too many parts are in flight.
local MOST_HOLDS = 1000
local spelling, attempt, part, size, cap = struct.unpack('<c8c8ddd', ARGV[1])
local upload = load_upload(spelling)
if not upload then return foreign() end

local before = largest(upload, part)
local others = upload.sum - before
local sum = others + math.max(before, size)
if sum <= cap then
  remove_hold(upload, attempt)
  if #upload.holds >= MOST_HOLDS * HOLD_SIZE then return struct.pack('<dd', now, -1) end
  upload.holds = upload.holds .. struct.pack(HOLD, attempt, part, size)
  upload.sum = others + largest(upload, part)
  store_upload(upload, spelling)
end
return struct.pack('<dd', now, sum)
