"""The Python worker that outbox.mjs measures: one inserted row for each posting, in a transaction of its own."""

import os

import psycopg

import postack

worker = postack.Worker(postack.Client(os.environ["BANK_URL"]))


@worker.fallback
def work(tx: psycopg.Connection, message: postack.Message) -> postack.Verdict:
    tx.execute("INSERT INTO effects (id) VALUES (%s)", [message.json()["id"]])
    return postack.ok()


worker.run(concurrency=8)
