-- Why a message waits. A cause is an array: its code, the participant that it is about, and a detail.

-- What keeps all instances of a role from the broker, if anything does.
CREATE OR REPLACE FUNCTION {schema}.instances_cause(the_role TEXT) RETURNS TEXT[] STABLE LANGUAGE plpgsql AS $$
DECLARE
    found_one BOOLEAN;
    cause TEXT[];
BEGIN
    SELECT true, CASE WHEN i.trouble IS NOT NULL THEN ARRAY[i.trouble_code, '{me}', i.trouble] END INTO found_one, cause
    FROM {schema}.instances AS i WHERE i.id > '' AND i.role = the_role AND i.dead_at > now()
    ORDER BY i.trouble IS NOT NULL, i.id LIMIT 1;
    IF found_one THEN
        RETURN cause;
    END IF;
    RETURN ARRAY[CASE WHEN the_role = 'producer' THEN 'no_producer' ELSE 'consumer_away' END, '{me}'];
END
$$;

-- What a producer has last seen of a consumer at the broker, if that is why nothing arrives there.
CREATE OR REPLACE FUNCTION {schema}.reader_cause(the_peer TEXT) RETURNS TEXT[] STABLE LANGUAGE sql AS $$
    SELECT ARRAY[p.absence, p.peer] FROM {schema}.probes AS p WHERE p.peer = the_peer AND p.absence IS NOT NULL
$$;

CREATE OR REPLACE FUNCTION {schema}.pause_cause(the_side TEXT, the_lane TEXT) RETURNS TEXT[] STABLE LANGUAGE sql AS $$
    SELECT ARRAY['paused', '{me}'] FROM {schema}.pauses AS p
    WHERE p.side = the_side AND p.scope = ANY ({schema}.scopes(the_lane)) LIMIT 1
$$;

-- Of a message at the step PUBLISH. One that is set aside has met a full subject, or one that is denied.
CREATE OR REPLACE FUNCTION {schema}.refusal_cause(is_set_aside BOOLEAN, error TEXT) RETURNS TEXT[] IMMUTABLE LANGUAGE sql AS $$
    SELECT CASE WHEN error IS NULL THEN ARRAY['publishing', '{me}']
        WHEN is_set_aside AND error NOT ILIKE '%permission%' THEN ARRAY['broker_full', '{me}', error]
        ELSE ARRAY['broker_refuses', '{me}', error]
    END
$$;

-- Of a message at the step HANDLE, if that is its own doing. A retry that is long overdue waits for something else.
CREATE OR REPLACE FUNCTION {schema}.attempt_cause(the_lease BIGINT, due TIMESTAMPTZ, error TEXT)
RETURNS TEXT[] STABLE LANGUAGE sql AS $$
    SELECT CASE
        WHEN the_lease IS NOT NULL AND (
            due > now()
            OR EXISTS (SELECT 1 FROM {schema}.instances AS i WHERE i.id > '' AND i.dead_at > now() AND the_lease = ANY (i.leases))
            OR EXISTS (SELECT 1 FROM {schema}.renewals AS r WHERE r.lease = the_lease AND r.ends_at > now())
        ) THEN CASE WHEN error IS NULL THEN ARRAY['handling', '{me}'] ELSE ARRAY['failing', '{me}', error] END
        WHEN the_lease IS NULL AND error IS NOT NULL AND due > now() - INTERVAL '5 seconds' THEN ARRAY['failing', '{me}', error]
        WHEN due > now() THEN ARRAY['snoozed', '{me}']
    END
$$;

CREATE OR REPLACE FUNCTION {schema}.has_handler(the_role TEXT) RETURNS BOOLEAN STABLE LANGUAGE sql AS $$
    SELECT EXISTS (
        SELECT 1 FROM {schema}.instances AS i WHERE i.id > '' AND i.role = the_role AND i.dead_at > now() AND i.has_handler
    )
$$;

-- Workers do not sign on. They count as there while one holds a posting of the type, or has just settled one.
CREATE OR REPLACE FUNCTION {schema}.has_workers(the_type TEXT) RETURNS BOOLEAN STABLE LANGUAGE sql AS $$
    SELECT EXISTS (SELECT 1 FROM {schema}.running AS r WHERE r.message_type IS NOT DISTINCT FROM the_type) OR EXISTS (
        SELECT 1 FROM (
            SELECT m.message_type FROM {schema}.received AS m
            WHERE m.step = 'DONE' AND m.lane = 'OK' AND m.due_at > now() - INTERVAL '5 seconds' ORDER BY m.due_at DESC LIMIT 100
        ) AS recent WHERE recent.message_type IS NOT DISTINCT FROM the_type
    )
$$;

-- NULL if it is finished.
CREATE OR REPLACE FUNCTION {schema}.inbox_cause(the_id TEXT, the_peer TEXT) RETURNS TEXT[] STABLE LANGUAGE plpgsql AS $$
DECLARE
    cause TEXT[];
BEGIN
    SELECT CASE
        WHEN m.step = 'DEFERRED' THEN ARRAY['deferred', '{me}']
        WHEN m.step = 'DEAD_DEFERRED' THEN ARRAY['unanswered', '{me}']
        WHEN m.step IN ('DEAD_HANDLE', 'DEAD_PUBLISH') THEN ARRAY['dead_letter', '{me}', m.last_error]
        WHEN m.step = 'PUBLISH' THEN coalesce(
            {schema}.instances_cause('consumer'),
            -- A rejection by postack keeps its own cause there.
            {schema}.refusal_cause(m.lane <> '', CASE WHEN m.lane <> '' OR m.retry_count > 0 THEN m.last_error END))
        WHEN m.step = 'HANDLE' THEN coalesce(
            CASE WHEN m.lease IS NULL THEN {schema}.pause_cause('inbox', m.peer || ' ' || coalesce(m.message_type, '')) END,
            {schema}.attempt_cause(m.lease, m.due_at, m.last_error),
            CASE WHEN ({schema}.instances_cause('consumer'))[1] = 'consumer_away' THEN ARRAY['consumer_away', '{me}']
                WHEN EXISTS (
                    SELECT 1 FROM {schema}.limit_room AS r
                    WHERE r.scope = ANY ({schema}.scopes(m.peer || ' ' || coalesce(m.message_type, ''))) AND least(r.places, r.starts) <= 0
                ) THEN ARRAY['limited', '{me}']
                WHEN m.due_at < now() - INTERVAL '5 seconds' AND NOT {schema}.has_handler('consumer')
                    AND NOT {schema}.has_workers(m.message_type) THEN ARRAY['no_worker', '{me}']
                ELSE ARRAY['waiting_for_worker', '{me}']
            END)
    END INTO cause FROM {schema}.received AS m
    WHERE m.id = the_id AND m.peer = the_peer;
    RETURN cause;
END
$$;

-- The posting that has the key for which another waits, or that is ahead of it in line.
CREATE OR REPLACE FUNCTION {schema}.key_holder(the_peer TEXT, the_key TEXT, place BIGINT) RETURNS TEXT STABLE LANGUAGE sql AS $$
    SELECT coalesce((
        SELECT h.id FROM {schema}.sent AS h WHERE h.peer = the_peer AND h.order_key = the_key AND h.turn IN ('HELD', 'RETAKEN') LIMIT 1
    ), (
        SELECT w.id FROM {schema}.sent AS w
        WHERE w.peer = the_peer AND w.order_key = the_key AND w.turn IN ('ASKED', 'WAITING') AND w.turn_number < place
        ORDER BY w.turn_number LIMIT 1
    ))
$$;

-- What a consumer has said holds for as long as it is there to say otherwise. Its dead letters stay so in any case.
CREATE OR REPLACE FUNCTION {schema}.outbox_cause(the_id TEXT) RETURNS TEXT[] STABLE LANGUAGE plpgsql AS $$
DECLARE
    cause TEXT[];
BEGIN
    SELECT CASE
        WHEN m.step = 'DONE' THEN NULL
        WHEN m.step IN ('DEAD_PUBLISH', 'DEAD_HANDLE') THEN ARRAY['dead_letter', '{me}', m.last_error]
        WHEN m.step = 'HANDLE' THEN coalesce(
            {schema}.attempt_cause(m.lease, m.due_at, m.last_error),
            CASE WHEN m.due_at > now() - INTERVAL '5 seconds' OR {schema}.has_handler('producer') OR EXISTS (
                SELECT 1 FROM {schema}.sent AS t WHERE t.step = 'HANDLE' AND t.lane = '' AND t.due_at > now() AND t.lease IS NOT NULL
            ) THEN ARRAY['waiting_for_result_handler', '{me}'] ELSE ARRAY['no_result_handler', '{me}'] END)
        WHEN m.claimed_at IS NULL AND m.not_before > now()
            THEN ARRAY['scheduled', '{me}', to_char(m.not_before AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS"Z"')]
        WHEN m.processing = 'PENDING' AND m.peer_cause = 'dead_letter' THEN ARRAY['dead_at_consumer', m.peer, m.peer_error]
        WHEN m.processing = 'PENDING' AND m.peer_cause = 'unanswered' THEN ARRAY['unanswered', m.peer]
        ELSE coalesce(
            CASE WHEN ({schema}.instances_cause('producer'))[1] = 'no_producer' THEN ARRAY['no_producer', '{me}'] END,
            CASE WHEN m.step = 'TURN' AND {schema}.key_holder(m.peer, m.order_key, m.turn_number) IS NOT NULL
                THEN ARRAY['behind_key', '{me}', {schema}.key_holder(m.peer, m.order_key, m.turn_number)] END,
            CASE WHEN m.step <> 'AWAIT' THEN {schema}.pause_cause('outbox', m.peer || ' ' || coalesce(m.message_type, '')) END,
            {schema}.instances_cause('producer'),
            CASE WHEN m.step = 'AWAIT' OR m.lane <> '' OR m.replays > 0 THEN {schema}.reader_cause(m.peer) END,
            CASE WHEN m.step <> 'AWAIT' AND (m.last_error IS NOT NULL OR m.peer_cause IS NULL)
                    THEN {schema}.refusal_cause(m.lane <> '', m.last_error)
                WHEN m.processing = 'PENDING' AND m.peer_cause IS NOT NULL THEN ARRAY[m.peer_cause, m.peer, m.peer_error]
                ELSE ARRAY['with_consumer', m.peer]
            END)
    END INTO cause FROM {schema}.sent AS m WHERE m.id = the_id;
    RETURN cause;
END
$$;

-- A cause in words. In those, 1 stands for the participant and 2 for the detail. A fault needs a person.
CREATE OR REPLACE FUNCTION {schema}.wording(cause TEXT[])
RETURNS TABLE (code TEXT, is_fault BOOLEAN, sentence TEXT, remedy TEXT) STABLE LANGUAGE sql AS $$
    SELECT w.code, w.is_fault, format(w.sentence, cause[2], cause[3]), format(w.remedy, cause[2]) FROM (VALUES
        ('scheduled', false, 'It is scheduled for %2$s.', 'Wait, or withdraw it with `postack cancel ID`.'),
        ('behind_key', false, 'It waits behind "%2$s", which has its key.', 'Wait for the verdict on that posting.'),
        ('paused', true, 'It is paused at %1$s.', 'When the pause has served its purpose, run `postack resume` at %1$s, with the flags of that pause.'),
        ('limited', false, 'It waits for its turn under a limit at %1$s.', 'Wait, or raise the limit with `postack limit` at %1$s.'),
        ('no_producer', true, 'No producer instance of %1$s is running.', 'Start `postack producer` for %1$s.'),
        ('broker_away', true, 'The broker is out of reach of %1$s: %2$s.',
            'Start the broker, or mend the network or --nats-url. Nothing is lost meanwhile.'),
        ('broker_full', true, 'The broker has no room for it: %2$s.',
            'See that the other side reads its backlog, or raise the limits with `postack provision`.'),
        ('broker_refuses', true, '%1$s cannot use the broker: %2$s.',
            'Mend what the error names. `postack provision` and `postack nats-config` set a broker up.'),
        ('publishing', false, 'It is about to be published.', 'Wait.'),
        ('no_consumer', true, 'No consumer has ever read under the name %1$s.',
            'Start the consumer of %1$s. If the name is mistyped, end the posting with `postack reject --force ID`, and post it under a new id.'),
        ('consumer_away', true, 'No consumer instance of %1$s is reading from the broker.',
            'Start the consumer of %1$s. If one runs, see its log or its /readyz.'),
        ('with_consumer', false, 'It is published, and %1$s has yet to answer.',
            'Wait. When the verdict is overdue, postack asks %1$s why.'),
        ('waiting_for_worker', false, 'It waits for a free worker at %1$s.',
            'Wait, or give %1$s more workers or a higher --concurrency.'),
        ('no_worker', true, 'No worker at %1$s has lately taken a posting of its type.',
            'Start a worker at %1$s that handles this type, or another if those are busy with other types.'),
        ('handling', false, 'A handler at %1$s is at work on it.', 'Wait.'),
        ('snoozed', false, 'Its handler at %1$s has put it off.', 'Wait. Its audit trail says until when.'),
        ('failing', true, 'Its handler at %1$s is failing: %2$s.',
            'Mend the cause. It is retried by itself, or at once by `postack redrive --status failed` at %1$s.'),
        ('dead_letter', true, 'It is a dead letter: %2$s.',
            'Mend the cause and run `postack redrive ID`. To end it instead, try `postack reject ID`.'),
        ('dead_at_consumer', true, 'It is a dead letter at %1$s: %2$s.',
            'At %1$s, mend the cause and run `postack redrive ID`, or end it with `postack reject ID`.'),
        ('deferred', false, '%1$s has deferred it, and answers later.', 'Wait, or give the verdict with `postack answer` at %1$s.'),
        ('unanswered', true, '%1$s has deferred it, and no answer came in time, so it is a dead letter there.',
            'Find out what happened, and give the verdict with `postack answer` at %1$s.'),
        ('waiting_for_result_handler', false, 'Its verdict waits for the result handler.', 'Wait.'),
        ('no_result_handler', true, 'Its verdict waits for a result handler, and none is running.',
            'Start a producer with --on-result, and for `pull` a worker that calls take_results.')
    ) AS w (code, is_fault, sentence, remedy) WHERE w.code = cause[1]
$$;

-- No row if the message is finished. Behind a key, the one that holds the key says what is to be done.
CREATE OR REPLACE FUNCTION {schema}.explanation(the_side TEXT, the_id TEXT, the_peer TEXT)
RETURNS TABLE (code TEXT, is_fault BOOLEAN, sentence TEXT, remedy TEXT, behind TEXT) STABLE LANGUAGE sql AS $$
    WITH own AS MATERIALIZED (
        SELECT CASE WHEN the_side = 'outbox' THEN {schema}.outbox_cause(the_id) ELSE {schema}.inbox_cause(the_id, the_peer) END AS cause
    ), both_causes AS MATERIALIZED (
        SELECT cause, CASE WHEN cause[1] = 'behind_key' THEN {schema}.outbox_cause(cause[3]) END AS holders FROM own
    )
    SELECT w.code, w.is_fault, w.sentence || coalesce(' Of that posting: ' || h.sentence, ''),
        coalesce('For that posting: ' || h.remedy, w.remedy), CASE WHEN w.code = 'behind_key' THEN c.cause[3] END
    FROM both_causes AS c CROSS JOIN LATERAL {schema}.wording(c.cause) AS w LEFT JOIN LATERAL {schema}.wording(c.holders) AS h ON true
$$;

CREATE OR REPLACE FUNCTION {schema}.why(id TEXT) RETURNS TABLE (code TEXT, sentence TEXT, remedy TEXT)
STABLE SECURITY DEFINER LANGUAGE sql AS $$
    SELECT e.code, e.sentence, e.remedy FROM {schema}.explanation('outbox', why.id, NULL) AS e
$$;

REVOKE EXECUTE ON FUNCTION {schema}.why(TEXT) FROM PUBLIC;
