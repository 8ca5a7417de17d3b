//! One suite of promises, run through each library on each of its databases; then what is one library's alone.

mod libraries;
mod promises;

/// Makes a module of tests for each subject.
macro_rules! conformance {
    ($($module:ident: $library:ident on $engine:ident,)*) => {$(
        mod $module {
            conformance!(@all $library $engine);
            conformance!(@$engine $library);
        }
    )*};
    (@all $library:ident $engine:ident) => {
        conformance!(@tests $library $engine
            commits::functions_compose_into_one_transaction
            commits::an_error_a_panic_or_a_cancellation_rolls_back
            commits::a_swallowed_error_never_gives_a_false_ok
            commits::a_dropped_statement_dooms_its_transaction
            commits::transaction_control_is_refused_in_a_managed_transaction
            commits::a_commit_by_sql_is_true_too
            commits::two_writers_roll_back_and_say_why
            commits::a_reader_commits_beside_a_writer
            commits::cancelling_at_random_leaves_every_result_true
            outcomes::work_that_a_borrower_has_committed_is_never_called_undone
            connections::the_next_borrower_gets_a_clean_connection
            connections::nobody_waits_behind_an_abandoned_query
            connections::a_parked_future_holds_up_nobody
            connections::statements_run_while_a_stream_is_open
            connections::a_stream_that_is_dropped_early_dooms_nothing
            connections::a_stream_has_its_error_after_its_rows
            connections::read_only_work_cannot_write_and_leaves_no_trace
            contexts::a_nested_body_undoes_only_itself
            contexts::joined_bodies_and_attached_tasks_share_the_outcome
            contexts::independent_work_outlives_a_rollback
            contexts::a_wait_for_a_suspended_transaction_ends
            contexts::the_librarys_own_transaction_nests
            contexts::conflicts_are_retried
            contexts::hooks_follow_the_outcome
            contexts::a_timeout_stops_the_statement_and_rolls_back
            contexts::a_setting_lasts_for_its_transaction_or_is_refused
            contexts::the_layer_commits_by_the_status
            contexts::the_sandbox_leaves_nothing
            contexts::the_sandbox_keeps_read_only_mode_and_deferred_constraints
            services::a_scopes_setting_reaches_all_inside_it_or_is_refused
            services::sql_outside_any_context_is_refused_where_one_is_required
            services::a_drain_finishes_what_has_begun_and_refuses_the_rest
        );
    };
    (@Postgres $library:ident) => {
        conformance!(@server $library Postgres);
        conformance!(@tests $library Postgres
            commits::a_refused_commit_is_a_rollback
            outcomes::a_cancel_that_follows_the_commit_does_not_undo_it
            outcomes::a_proxys_error_in_reply_to_a_commit_is_in_doubt
            outcomes::the_row_of_a_query_that_writes_means_that_it_is_stored
            connections::a_cached_statement_does_not_carry_one_borrowers_settings_to_the_next
            servers::an_abandoned_query_is_cancelled_though_the_login_switches_its_role
            servers::behind_a_pooler_a_text_is_parsed_under_each_scopes_settings
            servers::the_pools_own_commands_take_no_snapshot
            services::a_thousand_tenants_on_four_connections_see_only_their_own_rows
        );
    };
    (@MySql $library:ident) => {
        conformance!(@server $library MySql);
        conformance!(@tests $library MySql
            commits::a_rollback_that_leaves_writes_in_place_says_so
            commits::a_deadlock_that_leaves_writes_in_place_says_so
            dialects::a_backslash_in_a_string_does_not_make_a_write_into_ddl
            dialects::the_function_replace_is_no_write
            dialects::a_temporary_table_does_not_put_a_nested_rollback_in_doubt
            outcomes::no_statement_commits_unnoticed
            outcomes::a_lone_write_is_stored_whatever_the_servers_defaults
        );
    };
    (@Sqlite $library:ident) => {
        conformance!(@tests $library Sqlite
            commits::a_refused_commit_is_a_rollback
            dialects::the_function_replace_is_no_write
            dialects::a_transaction_reads_through_a_read_only_view_and_then_writes
            dialects::a_database_in_memory_never_pretends_to_use_a_file
            dialects::an_abandoned_write_that_waits_for_a_lock_is_never_stored
            replicas::replicas_are_refused_by_name
        );
    };
    (@server $library:ident $engine:ident) => {
        conformance!(@tests $library $engine
            commits::a_lost_connection_rolls_back
            commits::a_lost_reply_to_the_commit_is_in_doubt
            commits::nothing_commits_after_a_swallowed_deadlock
            replicas::reads_go_to_a_replica_that_is_up_and_has_the_scopes_writes
            servers::a_primary_that_turns_read_only_is_dialled_again
            servers::a_dial_beyond_the_accounts_limit_is_tried_again_inside_the_wait
        );
    };
    (@tests $library:ident $engine:ident $($file:ident::$test:ident)*) => {$(
        #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        async fn $test() {
            use conformance::{Bench, Engine, Library, finishes};
            let bench = Bench::new(Library::$library, Engine::$engine).await;
            finishes(crate::promises::$file::$test(&bench)).await;
        }
    )*};
}

conformance! {
    native: Native on Postgres,
    diesel_postgres: Diesel on Postgres,
    sqlx_postgres: Sqlx on Postgres,
    sqlx_mysql: Sqlx on MySql,
    sqlx_sqlite: Sqlx on Sqlite,
    sea_orm_postgres: SeaOrm on Postgres,
    sea_orm_mysql: SeaOrm on MySql,
    sea_orm_sqlite: SeaOrm on Sqlite,
}
