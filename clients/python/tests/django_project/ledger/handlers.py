from django.db import IntegrityError

import postack
from ledger.models import Entry
from postack.django import get_client

client = get_client()
worker = postack.Worker(client)


@worker.handle("enter")
def enter(tx, message):
    Entry.objects.create(id=message.id)
    try:
        Entry.objects.create(id=message.json())
    except IntegrityError as error:
        raise postack.RejectAndRollBack("entered before") from error
    return postack.ok()


@worker.on_result
def note(tx, result):
    Entry.objects.create(id=result.verdict.json())
