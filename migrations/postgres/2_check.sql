    -- This fails if an earlier step has failed. Then run the script again.
    PERFORM m.compatible_from, s.confirmed_at, s.held_copy, p.producer_streams, p.rules_version
    FROM {schema}.migration AS m, {schema}.sent AS s, {schema}.participant AS p, {schema}.limit_room LIMIT 0;
    IF NOT (
        SELECT bool_and(indisvalid) FROM pg_catalog.pg_index WHERE indexrelid = ANY (ARRAY[
            '{schema}.sent_confirmations', '{schema}.sent_lanes', '{schema}.received_lanes', '{schema}.received_running'
        ]::REGCLASS[])
    ) THEN
        RAISE 'postack: an index was not built: run the script again';
    END IF;
