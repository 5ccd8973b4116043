"""An application's test stands in for the consumer."""

import pytest

import postack
from harness import effect, until
from stacks import only, resolved


def test_a_saga_runs_with_no_broker(connect, island, topic):
    stack, results = connect(island.url), []
    outbox, worker = stack.Outbox(stack.client), stack.Worker(stack.client)

    async def refund(tx, result):
        results.append(result)
        await resolved(stack.client.post(tx, "bank", {"refund": result.json()}, type=topic))

    def pending():
        return [posting for posting in stack.call(outbox.pending()) if posting.type == topic]

    worker.on_result(stack.adapt(refund))
    receipt = stack.commit(lambda tx: stack.client.post(tx, "warehouse", 12, type=topic))
    assert [(posting.id, posting.consumer) for posting in pending()] == [(receipt.id, "warehouse")]

    stack.call(outbox.answer(receipt.id, postack.rejected("sold out")))
    assert stack.call(worker.run_until_idle()) == 1

    assert [(result.id, result.consumer, result.verdict.json()) for result in results] == [
        (receipt.id, "warehouse", "sold out")
    ]
    assert [posting.json() for posting in pending()] == [{"refund": 12}]
    assert island.posted(receipt.id).result_handler == "DONE"
    with pytest.raises(postack.VerdictConflict):
        stack.call(outbox.answer(receipt.id, postack.ok()))


@only("psycopg")
def test_a_handlers_error_reaches_the_test_and_a_loop_ends(connect, island, topic):
    stack, errors = connect(island.url), [postack.Snooze(0)] * 3 + [KeyError("oops")]
    worker = stack.Worker(stack.client)

    async def handler(tx, result):
        await stack.execute(tx, effect(result))
        raise errors.pop(0)

    worker.on_result(stack.adapt(handler))
    id = island.send("bank", topic)
    stack.call(stack.Outbox(stack.client).answer(id, postack.ok()))

    with pytest.raises(postack.PostackError, match="not idle after 3"):
        stack.call(worker.run_until_idle(limit=3))
    with pytest.raises(KeyError, match="oops"):
        stack.call(worker.run_until_idle())
    assert (island.posted(id).result_handler, island.effects(id)) == ("FAILED", 0)
    errors.append(postack.GiveUp("enough"))
    until(lambda: stack.call(worker.run_until_idle()))
    assert island.posted(id).result_handler == "DEAD_LETTER"
