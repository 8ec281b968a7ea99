-- One worker's call, as one atomic step on the server's clock. rules.py gives the reasons for each rule.
-- cjson writes 14 digits, so amounts are formatted here.
local format_key, holders_key, wanted_key, memo_key = unpack(KEYS, 1, 4) -- Then a key for each ask.
local holder, number, asks, is_last, previous, is_restoring = unpack(cjson.decode(ARGV[1]))
local FORMAT, HOLDER_MS, MEMO_MS, SLOTS_MS, WANTED_MS, MAX_WANTED, MAX_AMOUNT = unpack(cjson.decode(ARGV[2]))
local min, max, floor, ceil = math.min, math.max, math.floor, math.ceil

local format = redis.call('GET', format_key)
if format and format ~= tostring(FORMAT) then return redis.error_reply('FORMAT ' .. format) end

local time = redis.call('TIME')
local now = time[1] * 1000 + floor(time[2] / 1000)
local function whole(amount) return string.format('%.0f', amount) end

local memo = cjson.decode(redis.call('GET', memo_key) or '[0,0,""]')
if number < memo[1] then return redis.error_reply('STALE call') end
local has_gone_back = memo[1] < previous or (number == memo[1] and memo[4] == true)
is_restoring = is_restoring or has_gone_back
local silent = redis.call('ZRANGEBYSCORE', holders_key, '-inf', whole(now))
-- A full server judges only a script's first write, and allows one that removes.
redis.call('ZREMRANGEBYSCORE', holders_key, '-inf', whole(now))
if not format then redis.call('SET', format_key, FORMAT) end
local had_lapsed = redis.call('ZADD', holders_key, whole(now + HOLDER_MS), holder)
local alive, holders = {}, 0
for _, name in ipairs(redis.call('ZRANGE', holders_key, 0, -1)) do
  alive[name] = true
  holders = holders + 1
end
local wanted = redis.call('ZRANGEBYSCORE', wanted_key, whole(max(memo[2], now - WANTED_MS)), '+inf')

-- Each rule returns the record, when it expires, the grant's two numbers, and whether the holder went short.
local function rate(record, limit, held, need, want, per_second)
  local tokens, stamp = unpack(record or {limit, now})
  local elapsed = max(0, now - stamp)
  local capacity = elapsed < 1000 and max(limit, per_second / 2) or limit
  tokens = min(capacity, tokens + held + per_second * elapsed / 1000)
  local amount
  if holders == 1 then
    amount = max(0, min(need + want, floor(tokens + per_second / 2)))
  else
    amount = max(0, min(need, floor(tokens)))
    amount = amount + max(0, min(want, floor((tokens - amount) / 2)))
  end
  tokens = tokens - amount
  local full_in = ceil(min(1e12, max(0, limit - tokens) / per_second * 1000))
  return string.format('[%.17g,%.0f]', tokens, max(now, stamp)), now + full_in + 1000, amount, floor(tokens), amount < need
end

local function slots(record, limit, held, need, want)
  local others, unheld, claimants = {}, limit, 1
  for name, claim in pairs(record or {}) do
    if name ~= holder and alive[name] then
      others[name] = claim
      unheld = unheld - claim[1]
      if claim[2] > 0 then claimants = claimants + 1 end
    end
  end
  local fair, usable = floor(limit / claimants), limit
  for _, claim in pairs(others) do usable = usable - min(claim[2], fair) end
  usable = min(max(0, unheld), usable)
  held = max(held, min(need, usable))
  local unused = max(0, usable - held)
  held = held + max(0, min(want - held, holders == 1 and unused or floor(unused / 2)))
  if held > 0 or need > 0 then others[holder] = {held, need} end
  return cjson.encode(others), next(others) and now + SLOTS_MS or now, held, min(held, usable), usable < need
end

local function budget(record, limit, held, need, want, _, window, known, is_forgotten)
  if now < window[1] or now >= window[2] then return nil, nil, 0, limit, false end
  local taken = record and record[1] == window[2] and record[2] or known
  taken = max(0, min(MAX_AMOUNT, max(taken, (is_forgotten or has_gone_back) and known or 0) - held))
  local free = is_restoring and 0 or max(0, limit - taken)
  local amount = min(need, free)
  amount = amount + min(want, floor((free - amount) / holders))
  taken = taken + amount
  local is_short = amount < need or (held < 0 and taken > limit)
  return string.format('[%.0f,%.0f]', window[2], taken), window[2], amount, limit - taken, is_short
end

local grants = memo[3]
if number > memo[1] then
  local rules, granted = {[0] = rate, slots, budget}, {}
  for index, ask in ipairs(asks) do
    local key = KEYS[4 + index]
    local stored = redis.call('GET', key)
    local record, expires, amount, left, is_short = rules[ask[1]](stored and cjson.decode(stored), unpack(ask, 3))
    if record and expires > now then
      redis.call('SET', key, record, 'PX', whole(expires - now))
    elseif record then
      redis.call('DEL', key)
    end
    if is_short and holders > 1 then redis.call('ZADD', wanted_key, whole(now), ask[2]) end
    granted[index] = string.format('[%.0f,%.0f]', amount, left)
  end
  grants = table.concat(granted, ',')
  redis.call('ZREMRANGEBYSCORE', wanted_key, '-inf', whole(now - WANTED_MS))
  redis.call('ZREMRANGEBYRANK', wanted_key, 0, -MAX_WANTED - 1)
end
redis.call('SET', memo_key, cjson.encode({number, now + 1, grants, has_gone_back}), 'PX', whole(MEMO_MS))
if is_last then redis.call('ZREM', holders_key, holder) end
return {now, holders, had_lapsed, '[' .. grants .. ']', wanted, has_gone_back and 1 or 0, silent}
