import assert from "node:assert/strict";
import { describe, it } from "node:test";
import { context, propagation, trace } from "@opentelemetry/api";
import { AsyncLocalStorageContextManager } from "@opentelemetry/context-async-hooks";
import { W3CTraceContextPropagator } from "@opentelemetry/core";
import { ok } from "postack";
import { bank } from "./servers.js";
import { PATIENCE, post, start } from "./support.js";

describe("trace context", () => {
  it("goes from the poster to the handler, unless the poster gives its own", async (t) => {
    context.setGlobalContextManager(new AsyncLocalStorageContextManager());
    propagation.setGlobalPropagator(new W3CTraceContextPropagator());
    t.after(() => [context, propagation].forEach((api) => api.disable()));
    const [active, given, spanId] = ["a".repeat(32), "b".repeat(32), "c".repeat(16)];
    const posting = trace.setSpanContext(context.active(), { traceId: active, spanId, traceFlags: 1 });
    const receipts = await context.with(posting, async () => [
      await post({}, { type: "traced" }),
      await post({}, { type: "traced", metadata: { traceparent: `00-${given}-${spanId}-01` } }),
    ]);

    start(t, bank.postack.worker().handle("traced", () => ok(trace.getActiveSpan()?.spanContext().traceId)));
    const verdicts = await Promise.all(receipts.map((receipt) => receipt.wait(PATIENCE)));
    assert.deepEqual(verdicts.map(({ answer }) => answer), [active, given]);
  });
});
