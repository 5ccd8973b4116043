"""The application's own tests, which Django's runner runs."""

from django.db import connection, transaction
from django.test import TestCase

import postack
from ledger.handlers import client, worker
from ledger.models import Entry
from postack.testing import Outbox


class OrderTest(TestCase):
    def test_the_verdict_is_noted(self):
        with transaction.atomic():
            client.post(connection, "bank", {"amount": 12})
        outbox = Outbox(client)
        [posting] = outbox.pending()
        outbox.answer(posting.id, postack.ok("paid"))

        assert worker.run_until_idle() == 1
        assert Entry.objects.get().id == "paid"

    def test_the_verdict_is_noted_with_nothing_left_from_the_first_time(self):
        self.test_the_verdict_is_noted()
