"""Places an order, and asks the bank to charge for it in the same transaction.

    SHOP_URL=postgres://... python shop.py ORDER_ID AMOUNT

`postack producer` relays the posting, and stores the bank's verdict.
"""

import os
import sys

from sqlalchemy import create_engine, make_url
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

import postack


class Base(DeclarativeBase):
    pass


class Order(Base):
    __tablename__ = "orders"
    id: Mapped[str] = mapped_column(primary_key=True)
    amount: Mapped[int]


def main(order: Order) -> None:
    engine = create_engine(make_url(os.environ["SHOP_URL"]).set(drivername="postgresql+psycopg"))
    Base.metadata.create_all(engine)
    client = postack.Client(engine)

    # The order and its posting commit together, or not at all.
    with Session(engine) as session, session.begin():
        session.add(order)
        receipt = client.post(session, "bank", {"amount": order.amount}, id=order.id, type="charge")

    verdict = receipt.wait(timeout=60)
    print("OK" if verdict.ok else "REJECTED", verdict.reason or verdict.json())


if __name__ == "__main__":
    if len(sys.argv) != 3 or not sys.argv[2].isdecimal():
        sys.exit(__doc__)
    main(Order(id=sys.argv[1], amount=int(sys.argv[2])))
