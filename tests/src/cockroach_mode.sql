-- Makes one PostgreSQL database behave as CockroachDB is documented to. It does not check CockroachDB's dialect.

DO $$
BEGIN
    EXECUTE format('ALTER DATABASE %I SET search_path = public, pg_catalog', current_database());
    EXECUTE format('ALTER DATABASE %I SET default_transaction_isolation = serializable', current_database());
    -- A scan of a small table would conflict with every write to it, and its price must not summon the compiler.
    EXECUTE format('ALTER DATABASE %I SET enable_seqscan = off', current_database());
    EXECUTE format('ALTER DATABASE %I SET jit = off', current_database());
END
$$;

CREATE FUNCTION public.version() RETURNS TEXT LANGUAGE sql AS $$ SELECT 'CockroachDB, as imitated by PostgreSQL' $$;

CREATE FUNCTION public.sha256(BYTEA) RETURNS TEXT IMMUTABLE LANGUAGE sql AS $$
    SELECT encode(pg_catalog.sha256($1), 'hex')
$$;

DO $$
DECLARE
    missing RECORD;
BEGIN
    FOR missing IN SELECT proname, oidvectortypes(proargtypes) AS types, prorettype::REGTYPE AS result FROM pg_proc
        WHERE proname IN ('pg_notify', 'pg_terminate_backend') OR proname LIKE 'pg\_%advisory\_%'
    LOOP
        EXECUTE format(
            'CREATE FUNCTION public.%I(%s) RETURNS %s LANGUAGE plpgsql AS %L',
            missing.proname, replace(missing.types, 'integer, bigint', 'integer, bigint DEFAULT 0'), missing.result,
            format('BEGIN RAISE feature_not_supported USING MESSAGE = %L; END', 'CockroachDB has no ' || missing.proname));
    END LOOP;
END
$$;

-- Each fault is counted by a sequence, which a rollback does not undo.
CREATE SCHEMA faults;
CREATE SEQUENCE faults.restarts;
CREATE SEQUENCE faults.unknown_commits;
CREATE SEQUENCE faults.skipped_rows;
CREATE SEQUENCE faults.empty_claims;

CREATE FUNCTION faults.strikes(counter REGCLASS, chance FLOAT8) RETURNS BOOLEAN LANGUAGE sql AS $$
    SELECT CASE WHEN current_setting('application_name') LIKE '%postack-%' AND random() < chance
        THEN nextval(counter) > 0 ELSE false END
$$;

CREATE FUNCTION faults.before_statement() RETURNS TRIGGER LANGUAGE plpgsql AS $$
BEGIN
    IF faults.strikes('faults.restarts', 0.03) THEN
        RAISE serialization_failure USING MESSAGE = 'restart transaction (injected)';
    END IF;
    PERFORM set_config('faults.claim', '', true);
    RETURN NULL;
END
$$;

CREATE FUNCTION faults.before_claim() RETURNS TRIGGER LANGUAGE plpgsql AS $$
BEGIN
    IF current_query() NOT LIKE '%SKIP LOCKED%' THEN
        RETURN NEW;
    END IF;
    IF current_setting('faults.claim') = '' THEN
        PERFORM set_config('faults.claim', CASE WHEN faults.strikes('faults.empty_claims', 0.05) THEN 'empty' ELSE 'some' END, true);
    END IF;
    IF current_setting('faults.claim') = 'empty' THEN
        RETURN NULL;
    END IF;
    RETURN CASE WHEN NOT faults.strikes('faults.skipped_rows', 0.03) THEN NEW END;
END
$$;

CREATE FUNCTION faults.at_commit() RETURNS TRIGGER LANGUAGE plpgsql AS $$
BEGIN
    -- One draw for a transaction, however many rows it wrote.
    IF current_setting('faults.drawn', true) IS DISTINCT FROM 'yes' THEN
        PERFORM set_config('faults.drawn', 'yes', true);
        -- An operator's command rightly ends with this error, and leaves the next step to the operator. Its
        -- connections are those that may idle for a minute.
        IF current_setting('idle_in_transaction_session_timeout') <> '1min' THEN
            IF faults.strikes('faults.unknown_commits', 0.02) THEN
                RAISE statement_completion_unknown USING MESSAGE = 'result is ambiguous (injected)';
            END IF;
        END IF;
    END IF;
    RETURN NULL;
END
$$;

CREATE FUNCTION faults.arm() RETURNS EVENT_TRIGGER LANGUAGE plpgsql AS $$
DECLARE
    name TEXT;
BEGIN
    FOR name IN SELECT DISTINCT object_identity FROM pg_event_trigger_ddl_commands()
        WHERE command_tag = 'CREATE TABLE' AND object_type = 'table'
            AND current_setting('application_name') LIKE '%postack-%'
    LOOP
        EXECUTE format('CREATE TRIGGER restart BEFORE INSERT OR UPDATE OR DELETE ON %s
            EXECUTE FUNCTION faults.before_statement()', name);
        EXECUTE format('CREATE CONSTRAINT TRIGGER unknown_commit AFTER INSERT OR UPDATE OR DELETE ON %s
            INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION faults.at_commit()', name);
        IF name ~ '\.(sent|received)$' THEN
            EXECUTE format('CREATE TRIGGER skip BEFORE UPDATE ON %s FOR EACH ROW
                WHEN (NEW.lease IS NOT NULL AND NEW.lease IS DISTINCT FROM OLD.lease)
                EXECUTE FUNCTION faults.before_claim()', name);
        END IF;
    END LOOP;
END
$$;

CREATE EVENT TRIGGER arm ON ddl_command_end WHEN TAG IN ('CREATE TABLE') EXECUTE FUNCTION faults.arm();
