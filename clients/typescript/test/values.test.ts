import assert from "node:assert/strict";
import { describe, it } from "node:test";
import { runInNewContext } from "node:vm";
import { InvalidError, defer, ok, snooze } from "postack";
import { parseJson } from "../src/json.js";

const written = (value: unknown) => ok(value).bytes.toString();

describe("values", () => {
  it("come back from JSON as they went in", () => {
    const shared = { twice: true };
    const values = [
      [1, 2], "text", "", null, false, 0.1, -0, 2 ** 53, 1e300, 2n ** 70n, -(2n ** 63n), "nul \0, \u{1F4EE} and \"\\",
      { digits: "12345678901234567890", nested: [{ big: 9007199254740993n }, 9007199254740991] }, [shared, shared],
      JSON.parse('{"__proto__": 1}'),
    ];
    for (const value of values) assert.deepEqual(parseJson(written(value)), value);
  });

  it("may write themselves with toJSON, or come from another realm", () => {
    assert.equal(written({ at: new Date(0) }), '{"at":"1970-01-01T00:00:00.000Z"}');
    assert.equal(written(runInNewContext("({ list: [1] })")), '{"list":[1]}');
  });

  it("that are bytes are copied, and only as far as their view goes", () => {
    const whole = Uint8Array.of(1, 0, 255, 4);
    const [part, all] = [ok(whole.subarray(1, 3)), ok(whole.buffer)];
    whole.fill(9);
    assert.deepEqual([part.bytes.toString("hex"), all.bytes.toString("hex")], ["00ff", "0100ff04"]);
  });

  it("that JSON would change are refused by their path", () => {
    const loop: unknown[] = [];
    loop.push(loop);
    const cases: [unknown, string][] = [
      [NaN, " is NaN"],
      [-Infinity, " is -Infinity"],
      [undefined, " is undefined"],
      [new Array(1), "[0] is undefined"],
      [new Map([[1, 2]]), " is an instance of Map"],
      [new Set([1]), " is an instance of Set"],
      [new Error("x"), " is an instance of Error"],
      [() => 1, " is a function"],
      [{ [Symbol("s")]: 1 }, " is an object with a symbol as a key"],
      [Object.assign([1], { total: 1 }), " is an array with named properties"],
      ["\ud800", " is a string with a lone surrogate"],
      [Buffer.from("x"), " is binary data"],
      [new Date(NaN), " is an invalid Date"],
      [loop, "[0] is a circular reference"],
    ];
    for (const [value, what] of cases) {
      assert.throws(() => ok({ field: value }), (error) => error instanceof InvalidError && error.message.startsWith(`answer.field${what}`));
    }
  });

  it("that are nested without end are refused", () => {
    const endless = (): object => ({ toJSON: endless });
    assert.throws(() => ok(endless()), /nested more than 500 deep/);
  });

  it("that no double can hold are not read as Infinity", () => {
    assert.throws(() => parseJson("[1e999]"), /too large for a double/);
  });

  it("are not quoted when they cannot be parsed", () => {
    assert.throws(() => parseJson("secret"), { name: "InvalidError", message: "the text is not JSON" });
  });

  it("for times need a zone, and for delays a number", () => {
    assert.throws(() => defer("2030-01-01T00:00:00"), /with a zone/);
    assert.throws(() => defer(new Date(NaN)), /valid Date/);
    assert.throws(() => snooze(NaN), /number of milliseconds/);
  });
});
