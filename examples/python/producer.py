"""Places orders, each in one transaction with the posting that asks the bank to charge for it.

    python producer.py DATABASE_URL COUNT

`postack producer` relays the postings, and the verdicts appear in the view `postack.outbox`.
"""

import sys

import psycopg
from psycopg.types.json import Jsonb

ORDERS = "CREATE TABLE IF NOT EXISTS orders (id text PRIMARY KEY, amount bigint NOT NULL)"


def place_order(db: psycopg.Connection, order: str, amount: int) -> None:
    """Commits the order and its posting, or neither. The same order again changes nothing."""
    with db.transaction():
        db.execute("INSERT INTO orders VALUES (%s, %s) ON CONFLICT DO NOTHING", (order, amount))
        db.execute("SELECT postack.post('bank', %s, id => %s, type => 'charge')", (Jsonb({"amount": amount}), order))


def main(url: str, count: int) -> None:
    with psycopg.connect(url, autocommit=True) as db:
        db.execute(ORDERS)
        for number in range(1, count + 1):
            place_order(db, f"order-{number}", amount=number)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(sys.argv[1], int(sys.argv[2]))
