-- Releases an attempt's reserved room, and counts the size that storage may have kept. Replies with the time.
local spelling, attempt, part, size, accepted = struct.unpack('<c8c8ddd', ARGV[1])
local upload = load_upload(spelling)
if not upload then return foreign() end

local others = upload.sum - largest(upload, part)
if remove_hold(upload, attempt) or size > 0 then
  local at, counted = find_part(upload, part)
  if size > counted then
    local rest = string.sub(upload.parts, at + 1 + (counted > 0 and PART_SIZE or 0))
    upload.parts = string.sub(upload.parts, 1, at) .. struct.pack(PART, part, size) .. rest
  end
  upload.accepted = math.max(upload.accepted, accepted)
  upload.sum = others + largest(upload, part)
  store_upload(upload, spelling)
end
return struct.pack('<d', now)
