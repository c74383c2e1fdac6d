-- Describes the server that runs it, in lines like those of INFO. Reads and writes no key.

-- Where ACL rights can be checked (Redis 7), forbidden commands are skipped, since they would be logged as violations.
local function may(...)
  if not redis.acl_check_cmd then return true end
  local known, allowed = pcall(redis.acl_check_cmd, ...)
  return known and allowed
end

local lines = {}
if may('CONFIG', 'GET', 'maxmemory-policy') then lines[#lines + 1] = 'may_config:1' end
if may('INFO') then
  lines[#lines + 1] = 'may_info:1'
  for _, section in ipairs({ 'server', 'memory', 'cluster' }) do
    local ran, text = pcall(redis.call, 'INFO', section)
    if ran and type(text) == 'string' then
      for _, name in ipairs({ 'run_id', 'maxmemory_policy', 'cluster_enabled' }) do
        lines[#lines + 1] = string.match(text, '\n(' .. name .. ':[^\r\n]*)')
      end
    end
  end
end
return table.concat(lines, '\n')
