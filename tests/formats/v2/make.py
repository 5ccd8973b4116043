"""Made this folder: python3 make.py POSTACK FOLDER. It needs psql and pg_dump, and starts private servers."""

import base64
import json
import pathlib
import re
import socket
import subprocess
import sys
import threading
import time

postack, out = sys.argv[1], pathlib.Path(sys.argv[2])
(out / "wire").mkdir(parents=True, exist_ok=True)
started, seen, notes = [], [], []


def run(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def sql(who, text):
    return run("psql", "-qAtX", "-v", "ON_ERROR_STOP=1", "-c", "SET TimeZone = 'UTC'", "-c", text, urls[who]).strip()


def command(who, *words):
    return [
        postack,
        *words,
        "--participant",
        who,
        "--database-url",
        urls[who],
        "--nats-url",
        nats,
        "--log-level",
        "off",
    ]


def start(who, *words):
    started.append(subprocess.Popen(command(who, *words)))
    return started[-1]


def stop(process):
    process.terminate()
    process.wait()


def wait(what, check):
    end = time.time() + 60
    while not (found := check()):
        assert time.time() < end, (what, seen[-2:])
        time.sleep(0.02)
    return found


def until(who, rows, count=1):
    wait(rows, lambda: sql(who, f"SELECT count(*) FROM postack.{rows}") == str(count))


def post(id, payload="'{}'", more=""):
    return f"SELECT postack.post('bank', {payload}, id => '{id}'{more});"


def finish(id, *rest):
    sql("shop", post(id, *rest))
    until("shop", f"outbox WHERE id = '{id}' AND result_handler = 'DONE'")
    until("bank", f"inbox WHERE id = '{id}' AND ack = 'ACKED_RESULT'")


def listen():
    lines = broker.makefile("rb")
    for line in lines:
        words = line.split()
        if words[:1] in ([b"MSG"], [b"HMSG"]):
            message, head = lines.read(int(words[-1])), int(words[-2]) if words[0] == b"HMSG" else 0
            seen.append((words[1].decode(), message[head:]))
            notes.extend(
                base64.b64decode(note).decode() for note in re.findall(rb"Postack-Note: (\S+)", message[:head])
            )


def sample(name, stream, *marks):
    def find():
        return [body for subject, body in seen if subject.startswith(stream) and all(m in body for m in marks)]

    body = wait(name, find)[0]
    (out / "wire" / f"{name}.json").write_bytes(body)


try:
    started.append(subprocess.Popen([postack, "dev"], stdout=subprocess.PIPE, text=True))
    printed = ""
    while not all(re.search(word, printed) for word in ["nats://", "postgres\\S*/shop", "postgres\\S*/bank"]):
        printed += next(started[0].stdout)
    nats = re.search(r"nats://[\w.:]+", printed)[0]
    urls = {who: re.search(rf"postgres[^\s'\"]*/{who}[^\s'\"]*", printed)[0] for who in ["shop", "bank"]}
    broker = socket.create_connection(tuple(nats[7:].split(":")))
    broker.sendall(b'CONNECT {"verbose":false,"headers":true}\r\nSUB POSTINGS.> 1\r\nSUB RESULTS.> 2\r\n')
    threading.Thread(target=listen, daemon=True).start()
    for who in urls:
        run(*command(who, "migrate"))
        sql(
            who,
            """CREATE FUNCTION public.h(peer text, id text, payload bytea, OUT ok boolean, OUT result bytea)
            LANGUAGE plpgsql AS $$ BEGIN
                IF id = 'dead' THEN RAISE 'the ledger is closed'; END IF;
                ok := id <> 'rejected' OR peer = 'bank'; result := payload;
            END $$""",
        )
    producer = start("shop", "producer", "--on-result", "sql:public.h")
    consumer = start("bank", "consumer", "--handler", "sql:public.h", "--max-attempts", "1")
    until("shop", "participant WHERE handles_results")

    finish("pruned", "'{\"amount\":1}'")
    run(*command("bank", "prune", "--all"))
    run(*command("shop", "replay", "pruned"))
    sample("result-pruned", "RESULTS", b"result_pruned")
    finish(
        "ok",
        "'{\"amount\": 1200}'",
        """, type => 'charge', key => 'account-7', metadata => '{"note":"Grüße"}',
        not_before => '2020-01-01Z', expires_at => '2999-01-01Z'""",
    )
    finish("rejected", "'\"no funds\"'")
    finish("binary", "'\\x00ff80'::bytea")
    finish("expired", "'{}'", ", expires_at => '2020-01-01Z'")
    run(*command("shop", "reconcile", "--peer", "bank"))
    wait("a reply", lambda: any('"reply"' in note for note in notes))
    (out / "wire/notes.jsonl").write_text("".join(f"{note}\n" for note in dict.fromkeys(notes)))
    sql("shop", post("dead"))
    for _ in range(17):
        until("bank", "inbox WHERE delivery = 'DEAD_LETTER'")
        run(*command("bank", "redrive", "dead"))
    until("bank", "inbox WHERE delivery = 'DEAD_LETTER'")
    run(*command("shop", "replay", "dead"))
    sample("result-pending", "RESULTS", b'"dead"', b"omitted")
    for count, body in enumerate([b"not json", b'{"v":99}'], 1):
        broker.sendall(b"PUB POSTINGS.bank.shop %d\r\n%s\r\n" % (len(body), body))
        until("bank", "issues", count)
    run(*command("bank", "issues", "resolve", sql("bank", "SELECT min(id) FROM postack.issues"), "--note", "a typo"))

    # Without its result handler, the producer queues verdicts for it.
    stop(producer)
    producer = start("shop", "producer")
    sql("shop", post("unheard"))
    until("shop", "outbox WHERE id = 'unheard' AND processing = 'OK'")
    until("bank", "inbox WHERE id = 'unheard' AND ack = 'ACKED_RESULT'")
    stop(consumer)
    consumer = start("bank", "consumer", "--handler", "pull")
    sql("shop", post("unanswered", "'1'") + post("failed", "'2'"))
    until("bank", "inbox WHERE id IN ('unanswered', 'failed')", 2)
    receipts = dict(row.split("|", 1) for row in sql("bank", "SELECT id, receipt FROM postack.take(2)").splitlines())
    for id in ["deferred", "recalled"]:
        sql("shop", post(id, "'{}'", f", type => '{id}'"))
        until("bank", f"inbox WHERE id = '{id}'")
    sql("bank", "SELECT postack.defer(receipt, '2999-01-01Z') FROM postack.take(1, '{deferred}')")
    sql("shop", "SELECT postack.recall('recalled')")
    until("shop", "outbox WHERE deferred_at IS NOT NULL OR reason = 'recalled'", 2)
    until("bank", "inbox WHERE id = 'recalled' AND ack = 'ACKED_RESULT'")
    run(*command("bank", "pause", "--type", "paused"))
    run(*command("bank", "limit", "--type", "limited", "--at-once", "2", "--rate", "5/s"))
    sql("shop", post("paused", "'{}'", ", type => 'paused'") + "SELECT postack.post('bnak', '{}', id => 'forced')")
    until("bank", "inbox WHERE id = 'paused'")
    run(*command("shop", "reject", "--force", "forced"))
    sql("shop", post("received"))
    until("bank", "inbox WHERE id = 'received'")
    stop(consumer)
    sql("bank", f"SELECT postack.settle('{receipts['unanswered']}', true, 'kept')")
    sql("bank", f"SELECT postack.fail('{receipts['failed']}', 'try later')")
    sql("shop", post("published") + "".join(post(f"key-{n}", "'{}'", ", key => 'k'") for n in "cba"))
    sql("shop", post("scheduled", "'{}'", ", not_before => '2999-01-01Z'"))
    until("shop", "outbox WHERE id IN ('published', 'key-c') AND ack = 'ACKED_POSTING'", 2)
    stop(producer)
    sql("shop", post("unpublished") + post("cancelled") + "SELECT postack.cancel('cancelled')")

    sample("posting-full", "POSTINGS", b'"ok"')
    sample("posting-base64", "POSTINGS", b'"binary"')
    sample("posting-frame", "POSTINGS", b'"unanswered"', b'"failed"')
    sample("result-ok", "RESULTS", b'"ok"')
    sample("result-base64", "RESULTS", b'"binary"')
    sample("result-rejected", "RESULTS", b'"rejected"')
    sample("result-reason", "RESULTS", b'"expired"')
    sample("posting-recall", "POSTINGS", b'"recall":true')
    sample("result-recalled", "RESULTS", b'"reason":"recalled"')
    sample("result-deferred", "RESULTS", b'"deferred":true')
    least = {"header": {"producer": "shop", "consumer": "bank"}, "id": "minimal"}
    (out / "wire/posting-minimal.json").write_text(json.dumps(least))
    (out / "wire/result-minimal.json").write_text(json.dumps({**least, "status": {"processing": "OK"}}))
    for who, views in [("shop", ["outbox"]), ("bank", ["inbox", "issues"])]:
        dump = run(
            "pg_dump", "--no-owner", "--inserts", "-n", "postack", "--exclude-table-data=postack.instances", urls[who]
        )
        dump = re.sub(r"(?m)^(\\(un)?restrict .*|--|-- (Name: |Data for |Dumped ).*)\n", "", dump)
        (out / f"{who}.sql").write_text(re.sub(r"\n{3,}", "\n\n", dump))
        for view in views:
            (out / f"{view}.jsonl").write_text(sql(who, f"SELECT to_jsonb(v) FROM postack.{view} v ORDER BY id") + "\n")
    # So that what was due is due by any clock.
    shift = (int(time.time()) // 86400 * 86400 - 1704067200) * 10**6
    path = out / "wire/notes.jsonl"
    path.write_text(
        re.sub(rf"\b{int(time.time()) // 10**6}\d{{12}}\b", lambda it: str(int(it[0]) - shift), path.read_text())
    )
    for path in [*out.glob("*.sql"), *out.glob("*.jsonl"), *out.glob("wire/*")]:
        path.write_text(path.read_text().replace(time.strftime("%Y-%m-%d", time.gmtime()), "2024-01-01"))
finally:
    for process in reversed(started):
        stop(process)
