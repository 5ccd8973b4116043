"""The examples run as they are."""

import sys

from harness import PATIENCE, ROOT, environment, process, python, unique


def test_the_shop_is_charged_by_the_bank(shop, bank):
    with process(sys.executable, ROOT / "examples/bank.py", env=environment(BANK_URL=bank.url)) as worker:
        orders = [python(ROOT / "examples/shop.py", unique(), 60, SHOP_URL=shop.url) for _ in range(2)]
        worker.terminate()
        assert worker.wait(PATIENCE) == 0

    assert [order.stdout + order.stderr for order in orders] == [
        "OK {'charged': 60}\n",
        "REJECTED {'error': 'insufficient funds'}\n",
    ]
    assert bank.value("SELECT balance FROM accounts") == 40
