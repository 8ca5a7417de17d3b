-- Random transfers for `wrk`, against examples/web.rs.
request = function()
    return wrk.format("POST", "/transfers?from=" .. math.random(100) .. "&to=" .. math.random(100) .. "&cents=1")
end
