-- wrk script. Arguments: "single" or "batch", the entry template and a prefix for ids; "proof" and the log's size;
-- or "paths" and a file with a path on each line, which are asked for at random.
local make
local sent = 0

function init(args)
  local mode = args[1]
  if mode == "proof" then
    local size = tonumber(args[2])
    math.randomseed(os.time())
    make = function() return wrk.format("GET", "/v1/proofs/inclusion/" .. math.random(0, size - 1)) end
    return
  end
  if mode == "paths" then
    local paths = {}
    for line in io.lines(args[2]) do paths[#paths + 1] = line end
    math.randomseed(os.time())
    make = function() return wrk.format("GET", paths[math.random(#paths)]) end
    return
  end
  local before, after = args[2]:match("(.*)@(.*)")
  local pieces = { before }
  local count = mode == "batch" and 1000 or 1
  for i = 1, count do
    pieces[i + 1] = "-" .. i .. after .. (i < count and "\n" .. before or "")
  end
  local path = mode == "batch" and "/v1/entries/batch" or "/v1/entries"
  make = function()
    sent = sent + 1
    return wrk.format("POST", path, nil, table.concat(pieces, args[3] .. sent))
  end
end

function request() return make() end

function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"requests":%d,"seconds":%f,"refused":%d,"lost":%d,"p50":%f,"p99":%f,"max":%f}',
    summary.requests, summary.duration / 1e6, errors.status, errors.connect + errors.read + errors.write + errors.timeout,
    latency:percentile(50) / 1000, latency:percentile(99) / 1000, latency.max / 1000))
end
