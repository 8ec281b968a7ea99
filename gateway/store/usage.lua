-- Add one writer's batch of usage, unless it has been added before.
local format_key, memo, index_key = unpack(KEYS, 1, 3) -- Then a key for each row.
local FORMAT, MEMO_MS, MAX_AMOUNT, number, most, rows = unpack(cjson.decode(ARGV[1]))

local format = redis.call('GET', format_key)
if format and format ~= tostring(FORMAT) then return redis.error_reply('FORMAT ' .. format) end
if tonumber(redis.call('GET', memo) or 0) >= number then return 0 end
-- A server that is out of memory refuses a script's first write and no later one, so a batch is never half added.
redis.call('SET', memo, number, 'PX', string.format('%.0f', MEMO_MS))

local function add(key, field, amounts)
  local old, sums = redis.call('HGET', key, field), {}
  old = old and cjson.decode(old) or {}
  for index, amount in ipairs(amounts) do
    sums[index] = string.format('%.0f', math.min(MAX_AMOUNT, (old[index] or 0) + amount))
  end
  redis.call('HSET', key, field, '[' .. table.concat(sums, ',') .. ']')
end

for index, row in ipairs(rows) do
  local page, actor, amounts = unpack(row)
  local key = KEYS[3 + index]
  if #actor > 1 and redis.call('HEXISTS', key, actor) == 0 then
    if tonumber(redis.call('HGET', key, '#') or 0) < most then redis.call('HINCRBY', key, '#', 1) else actor = '*' end
  end
  add(key, actor, amounts)
  add(key, '=', amounts)
  redis.call('ZADD', index_key, 0, page)
end
return 1
