"""`manage.py postack_worker`."""

from argparse import ArgumentParser
from typing import Any

from django.core.management import BaseCommand, CommandError
from django.utils.module_loading import import_string

from postack import PostackError, Worker


class Command(BaseCommand):
    help = "Runs a postack.Worker until SIGINT or SIGTERM."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("worker", help="the worker's dotted path, such as bank.handlers.worker")
        parser.add_argument("--concurrency", type=int, help="how many handlers run at once")
        parser.add_argument("--timeout", type=float, help="the seconds that a handler may take")
        parser.add_argument("--grace", type=float, help="the seconds that running handlers get after a signal")
        parser.add_argument("--poll-interval", type=float, help="the seconds between looks for unannounced work")
        parser.add_argument("--no-listen", dest="listen", action="store_false", help="only poll")

    def handle(self, *_: object, **options: Any) -> None:
        try:
            worker = import_string(options["worker"])
        except ImportError as error:
            raise CommandError(f"cannot import {options['worker']}: {error}") from error
        if not isinstance(worker, Worker):
            raise CommandError(f"{options['worker']} is a {type(worker).__name__}, not a postack.Worker")
        names = ("concurrency", "timeout", "grace", "poll_interval", "listen")
        try:
            worker.run(**{name: options[name] for name in names if options[name] is not None})
        except PostackError as error:
            raise CommandError(str(error)) from error
