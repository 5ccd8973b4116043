"""Every statement that the client sends. The rules are in the schema's functions.

Drivers differ in how they adapt values, so parameters are cast, JSON travels as text, and times are read in UTC.
No statement returns a `timestamptz`, which psycopg can read only under the ISO `DateStyle`.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal, TypeAlias

from postack import _values
from postack._errors import Invalid, VerdictConflict, Why, printable
from postack._messages import Message, Pending, Result
from postack._outcomes import Deferral, Outcome, Verdict
from postack._statement import Row, Statement

Recalled: TypeAlias = Literal["CANCELLED", "ASKED", "SETTLED"]

_POSTING = """id, type, key, payload, CAST(metadata AS text) AS metadata, replays,
    inception_datum AT TIME ZONE 'UTC' AS inception_datum"""
_LEASE = "receipt, attempt, idempotency_key, extract(epoch FROM lease_ends_at - clock_timestamp()) AS term"
_EXPIRY = "expires_at AT TIME ZONE 'UTC' AS expires_at"
_VERDICT = "processing, result, reason, result_pruned"
_TYPES = {
    "payload": "bytea",
    "result": "bytea",
    "metadata": "jsonb",
    "ok": "boolean",
    "has_acted": "boolean",
    "not_before": "timestamptz",
    "expires_at": "timestamptz",
    "until": "timestamptz",
    "n": "bigint",
    "types": "text[]",
}


@dataclass(frozen=True, slots=True)
class Lease:
    receipt: str
    term: float
    """The seconds that were left when it was taken, by the database's clock."""
    message: Message | Result


class Sql:
    """The statements for one schema."""

    def __init__(self, schema: str) -> None:
        self.schema = _values.schema(schema)

    def post(self, **arguments: object) -> Statement[str]:
        return self._select("post", **arguments)

    def cancel(self, id: _values.Label) -> Statement[bool]:
        return self._select("cancel", id=_values.label("id", id))

    def recall(self, id: _values.Label) -> Statement[Recalled]:
        return self._select("recall", id=_values.label("id", id))

    def verdict(self, id: str) -> Statement[Verdict | Literal["PENDING", "ABSENT"]]:
        def read(rows: Sequence[Row]) -> Verdict | Literal["PENDING", "ABSENT"]:
            if not rows:
                return "ABSENT"
            return "PENDING" if rows[0]["processing"] == "PENDING" else _verdict(rows[0])

        return Statement(f"SELECT {_VERDICT} FROM {self._call('verdict', {'id': id})}", {"id": id}, read)

    def why(self, id: _values.Label) -> Statement[Why | None]:
        values = {"id": _values.label("id", id)}
        sql = f"SELECT code, sentence, remedy FROM {self._call('why', values)}"
        return Statement(sql, values, lambda rows: _why(rows[0]) if rows else None)

    def answer(self, producer: str, id: _values.Label, verdict: Verdict) -> Statement[str]:
        values = {"producer": _values.text("producer", producer), "id": _values.label("id", id), **_decision(verdict)}
        return Statement(f"SELECT {self._call('answer', values)} AS value", values, _value, {"23505": VerdictConflict})

    def answer_in_test(self, id: _values.Label, verdict: Verdict) -> Statement[str]:
        values = {"id": _values.label("id", id), **_decision(verdict)}
        sql = f"SELECT {self._call('answer_in_test', values)} AS value"
        return Statement(sql, values, _value, {"55000": VerdictConflict})

    def pending(self) -> Statement[list[Pending]]:
        sql = f"""SELECT {_POSTING}, {_EXPIRY}, consumer, not_before AT TIME ZONE 'UTC' AS not_before
            FROM "{self.schema}".outbox WHERE processing = 'PENDING' ORDER BY inception_datum, id"""
        return Statement(sql, {}, lambda rows: [_pending(row) for row in rows])

    def take(self, n: int, types: list[str] | None) -> Statement[list[Lease]]:
        values = {"n": n, "types": types}
        sql = f"SELECT {_POSTING}, {_LEASE}, {_EXPIRY}, producer FROM {self._call('take', values)}"
        return Statement(sql, values, lambda rows: [_lease(row, _message(row)) for row in rows])

    def take_results(self, n: int) -> Statement[list[Lease]]:
        sql = f"SELECT {_POSTING}, {_LEASE}, {_VERDICT}, consumer FROM {self._call('take_results', {'n': n})}"
        return Statement(sql, {"n": n}, lambda rows: [_lease(row, _result(row)) for row in rows])

    def renew(self, receipt: str) -> Statement[float]:
        """Returns the seconds that the lease now has."""
        values = {"receipt": receipt}
        sql = f"SELECT extract(epoch FROM {self._call('renew', values)} - clock_timestamp()) AS value"
        return Statement(sql, values, lambda rows: float(_value(rows)))

    def settle(self, receipt: str, outcome: Outcome | None, *, within: int | None = None) -> Statement[bool]:
        """Stores an outcome, or with None finishes a result. False if the transaction is not the one `within`."""
        values: dict[str, object] = {"receipt": receipt}
        if outcome is None:
            call = self._call("finish_result", values)
        elif isinstance(outcome, Deferral):
            values["until"] = outcome.until
            call = self._call("defer", values)
        else:
            values |= _decision(outcome)
            call = self._call("settle", values)
        if within is None:
            return Statement(f"SELECT {call}", values, bool)
        return Statement(f"SELECT {call} WHERE txid_current() = CAST(:xid AS bigint)", values | {"xid": within}, bool)

    def snooze(self, receipt: str, seconds: float) -> Statement[object]:
        call = f'"{self.schema}".snooze(CAST(:receipt AS text), make_interval(secs => CAST(:seconds AS float8)))'
        return Statement(f"SELECT {call} IS NULL", {"receipt": receipt, "seconds": seconds}, bool)

    def fail(self, lease: Lease, error: str) -> Statement[str | None]:
        function = "fail" if isinstance(lease.message, Message) else "fail_result"
        return self._select(function, receipt=lease.receipt, error=_storable(error))

    def give_up(self, receipt: str, error: str, *, has_acted: bool) -> Statement[str | None]:
        return self._select("give_up", receipt=receipt, error=_storable(error), has_acted=has_acted)

    def reject_payload(self, receipt: str, error: str) -> Statement[str | None]:
        return self._select("reject_payload", receipt=receipt, error=_storable(error))

    def _select(self, function: str, /, **values: object) -> Statement[Any]:
        return Statement(f"SELECT {self._call(function, values)} AS value", values, _value)

    def _call(self, function: str, values: Mapping[str, object]) -> str:
        arguments = ", ".join(f'"{name}" => CAST(:{name} AS {_TYPES.get(name, "text")})' for name in values)
        return f'"{self.schema}".{function}({arguments})'


def transaction_id() -> Statement[int]:
    return Statement("SELECT txid_current() AS value", {}, _value)


def has_committed(xid: int) -> Statement[bool]:
    sql = "SELECT txid_status(CAST(:xid AS bigint)) AS value"
    return Statement(sql, {"xid": xid}, lambda rows: _value(rows) == "committed")


def terminate(xid: int) -> Statement[bool]:
    """Ends the session of one of this role's transactions, if that is still open.

    A login that has taken a group's role may do that only as itself.
    """
    sql = """SELECT CASE WHEN set_config('role', 'none', true) = 'none' THEN pg_terminate_backend(pid) END
        FROM pg_stat_activity WHERE CAST(backend_xid AS text) = CAST(:xid AS text) AND usename = session_user"""
    return Statement(sql, {"xid": str(xid % 2**32)}, bool)


def defaults_to_read_committed() -> Statement[bool]:
    return Statement("SELECT current_setting('default_transaction_isolation') = 'read committed' AS value", {}, _value)


def command(sql: str) -> Statement[bool]:
    return Statement(sql, {}, bool)


def _decision(verdict: Verdict) -> dict[str, object]:
    if not isinstance(verdict, Verdict):
        raise Invalid(f"the verdict must be ok(...) or rejected(...), not {type(verdict).__name__}")
    return {"ok": verdict.ok, "result": verdict.answer}


def _storable(error: str) -> str:
    return error.replace("\0", r"\x00").encode(errors="backslashreplace").decode()


def _value(rows: Sequence[Row]) -> Any:
    return rows[0]["value"]


def _utc(moment: datetime | None) -> datetime | None:
    return moment and moment.replace(tzinfo=UTC)


def _posting(row: Row, *more: str) -> dict[str, Any]:
    return {name: row[name] for name in ("id", "type", "key", "replays", *more)} | {
        "payload": bytes(row["payload"]),
        "metadata": json.loads(row["metadata"]),
        "inception_datum": _utc(row["inception_datum"]),
    }


def _verdict(row: Row) -> Verdict:
    return Verdict(row["processing"] == "OK", bytes(row["result"] or b""), row["reason"], row["result_pruned"])


def _why(row: Row) -> Why:
    return Why(row["code"], printable(row["sentence"]), printable(row["remedy"]))


def _message(row: Row) -> Message:
    return Message(**_posting(row, "producer", "attempt", "idempotency_key"), expires_at=_utc(row["expires_at"]))


def _result(row: Row) -> Result:
    return Result(**_posting(row, "consumer", "attempt", "idempotency_key"), verdict=_verdict(row))


def _pending(row: Row) -> Pending:
    return Pending(**_posting(row, "consumer"), not_before=_utc(row["not_before"]), expires_at=_utc(row["expires_at"]))


def _lease(row: Row, message: Message | Result) -> Lease:
    return Lease(row["receipt"], float(row["term"]), message)
