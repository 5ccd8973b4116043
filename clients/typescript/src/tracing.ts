// Carries trace context in metadata, if the application has installed the OpenTelemetry API.
import { messageOf } from "./errors.js";
import type { Posting } from "./messages.js";

type Api = typeof import("@opentelemetry/api");

let loaded: Promise<Api | undefined> | undefined;

function api(): Promise<Api | undefined> {
  return (loaded ??= import("@opentelemetry/api").catch(() => undefined));
}

/** `traceparent` and `tracestate` of the active span. Baggage stays behind, since metadata is stored. */
export async function traceMetadata(): Promise<Record<string, string>> {
  const otel = await api();
  const carrier: Record<string, string> = {};
  otel?.propagation.inject(otel.context.active(), carrier);
  return Object.fromEntries(Object.entries(carrier).filter(([name]) => name === "traceparent" || name === "tracestate"));
}

/** Runs `work` in a span whose parent is the one that posted `message`. */
export async function inSpan<T>(name: string, message: Posting, work: () => T): Promise<Awaited<T>> {
  const otel = await api();
  if (!otel) return await work();
  const parent = otel.propagation.extract(otel.ROOT_CONTEXT, message.metadata);
  const attributes = { "messaging.system": "postack", "messaging.message.id": message.id };
  const span = otel.trace.getTracer("postack").startSpan(name, { kind: otel.SpanKind.CONSUMER, attributes }, parent);
  try {
    return await otel.context.with(otel.trace.setSpan(parent, span), work);
  } catch (error) {
    span.setStatus({ code: otel.SpanStatusCode.ERROR, message: messageOf(error) });
    throw error;
  } finally {
    span.end();
  }
}
