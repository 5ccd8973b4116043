    -- This fails if an earlier step has failed. Then run the script again.
    PERFORM m.compatible_from, s.held_copy, p.rules_version, o.recall_asked_at, i.recall_asked_at, r.met_version_1,
        n.is_version_1, b.absence
    FROM {schema}.migration AS m, {schema}.sent AS s, {schema}.participant AS p, {schema}.limit_room,
        {schema}.outbox AS o, {schema}.inbox AS i, {schema}.consumers, {schema}.producers, {schema}.replies,
        {schema}.received AS r, {schema}.instances AS n, {schema}.probes AS b, {schema}.notices, {schema}.counted LIMIT 0;
    IF NOT (
        SELECT bool_and(indisvalid) FROM pg_catalog.pg_index WHERE indexrelid = ANY (ARRAY[
            '{schema}.sent_confirmations', '{schema}.sent_lanes', '{schema}.received_lanes', '{schema}.received_running',
            '{schema}.sent_settled', '{schema}.received_settled'
        ]::REGCLASS[])
    ) THEN
        RAISE 'postack: an index was not built: run the script again';
    END IF;
