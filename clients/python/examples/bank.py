"""Charges for each posting exactly once, however many copies run and whenever they are killed.

    BANK_URL=postgres://... python bank.py

`postack consumer --handler pull` fills the inbox, and publishes the verdicts.
"""

import os

import psycopg

import postack

ACCOUNTS = """
    SELECT pg_advisory_xact_lock(1);
    CREATE TABLE IF NOT EXISTS accounts (name text PRIMARY KEY, balance bigint NOT NULL);
    INSERT INTO accounts VALUES ('shop', 100) ON CONFLICT DO NOTHING;
"""
DEBIT = "UPDATE accounts SET balance = balance - %(amount)s WHERE name = %(name)s AND balance >= %(amount)s"

worker = postack.Worker(postack.Client(os.environ["BANK_URL"]))


@worker.handle("charge")
def charge(tx: psycopg.Connection, message: postack.Message) -> postack.Verdict:
    match message.json():
        case {"amount": int(amount)} if amount > 0 and not isinstance(amount, bool):
            debited = tx.execute(DEBIT, {"name": message.producer, "amount": amount}).rowcount
            return postack.ok({"charged": amount}) if debited else postack.rejected({"error": "insufficient funds"})
    raise postack.BadPayload("the amount must be a positive integer")


if __name__ == "__main__":
    with psycopg.connect(os.environ["BANK_URL"]) as connection:
        connection.execute(ACCOUNTS)
    worker.run()
