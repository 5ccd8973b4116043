"""Carries W3C trace context in a posting's metadata, if the OpenTelemetry API is installed."""

from collections.abc import Iterator
from contextlib import contextmanager

from postack._errors import describe
from postack._messages import Message, Result
from postack._outcomes import RejectAndRollBack, Snooze

try:
    from opentelemetry import trace
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator
except ImportError:
    _INSTALLED = False
else:
    _INSTALLED = True


def current_context() -> dict[str, str]:
    """`traceparent` and `tracestate` of the current span, if there is one."""
    carrier: dict[str, str] = {}
    if _INSTALLED:
        TraceContextTextMapPropagator().inject(carrier)
    return carrier


@contextmanager
def handling(message: Message | Result) -> Iterator[None]:
    """A span whose parent is the span that posted."""
    if not _INSTALLED:
        yield
        return
    with trace.get_tracer("postack").start_as_current_span(
        "handle posting" if isinstance(message, Message) else "handle result",
        context=TraceContextTextMapPropagator().extract(message.metadata),
        kind=trace.SpanKind.CONSUMER,
        attributes={"messaging.system": "postack", "messaging.message.id": message.id},
        record_exception=False,
        set_status_on_exception=False,
    ) as span:
        try:
            yield
        except (Snooze, RejectAndRollBack):
            raise
        except BaseException as error:
            span.set_status(trace.StatusCode.ERROR, describe(error))
            raise
