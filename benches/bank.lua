-- Load for `wrk` against examples/web: half transfers and half reads, for three tenants.
--
-- A reply does not say which request it answers, so each tenant reads only its own third of the account
-- numbers. The number in a reply then tells whose row it should be.
local tenants = { "acme", "globex", "initech" }
local threads, token = {}, nil
transfers, reads, foreign, failed = 0, 0, 0, 0

function setup(thread)
    table.insert(threads, thread)
end

function request()
    local id = math.random(100)
    local headers = { ["x-tenant"] = tenants[id % 3 + 1] }
    if math.random(2) == 1 then
        return wrk.format("POST", "/transfers?from=" .. id .. "&to=" .. math.random(100) .. "&cents=1", headers)
    end
    headers["x-write-token"] = math.random(10) == 1 and token or nil
    return wrk.format("GET", "/accounts/" .. id, headers)
end

function response(status, headers, body)
    local tenant, id = body:match("^(%a+) has %d+ cents in account (%d+)")
    if status == 201 then
        transfers, token = transfers + 1, headers["x-write-token"]
    elseif status >= 500 then
        failed = failed + 1
    elseif tenant and tenant == tenants[id % 3 + 1] then
        reads = reads + 1
    else
        foreign = foreign + 1
    end
end

function done()
    for _, name in ipairs({ "transfers", "reads", "foreign", "failed" }) do
        local sum = 0
        for _, thread in ipairs(threads) do
            sum = sum + thread:get(name)
        end
        print(name .. ": " .. sum)
    end
end
