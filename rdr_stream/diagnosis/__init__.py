"""One model of meters and process, from which values, intervals, flags and faults all follow.

    reading = lagged truth + standing error + noise + now and then a spike

A sigma is the standing error and the noise together, and only the noise averages away (`meters`).
The balances show some of the standing errors (`standing`), and a plant that moves shows gains and
lags (`calibration`). A tag's past says as much of the truth as it has been seen to (`motion`), and
a surprise is a spike or a move (`sifting`). A fault is a lasting change in a standing error or a
balance (`changes`, `faults`). Every plant has `tags`, and a steady one runs `rounds`.
"""
