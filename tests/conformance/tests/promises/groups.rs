//! The promises, in groups by what they need of a bench. `main.rs` gives each bench its groups.

/// Makes a test of each promise, on the `BENCH` of the module in which it is used.
macro_rules! tests {
    ($($file:ident::$test:ident)*) => {$(
        #[test]
        fn $test() {
            use conformance::Verdict;
            conformance::test(BENCH, |bench| Box::pin(async { crate::promises::$file::$test(bench).await.check() }));
        }
    )*};
}

/// Every library, database and route.
macro_rules! everywhere {
    () => {
        tests! {
            commits::a_commit_by_sql_is_true_too
            commits::a_reader_commits_beside_a_writer
            commits::a_swallowed_error_never_gives_a_false_ok
            commits::cancelling_at_random_leaves_every_result_true
            commits::functions_compose_into_one_transaction
            commits::transaction_control_is_refused_in_a_managed_transaction
            commits::two_writers_roll_back_and_say_why
            connections::a_parked_future_holds_up_nobody
            connections::a_stream_has_its_error_after_its_rows
            connections::a_stream_that_is_dropped_early_rolls_nothing_back
            connections::statements_run_while_a_stream_is_open
            contexts::a_hook_that_panics_rolls_back_only_before_the_commit
            contexts::a_setting_lasts_for_its_transaction_or_is_refused
            contexts::conflicts_are_retried
            contexts::hooks_follow_the_outcome
            contexts::independent_work_outlives_a_rollback
            contexts::joined_bodies_and_attached_tasks_share_the_outcome
            contexts::the_layer_commits_by_the_status
            contexts::the_librarys_own_transaction_nests
            contexts::the_sandbox_keeps_read_only_mode_and_deferred_constraints
            contexts::the_sandbox_leaves_nothing
            drain::a_retry_that_has_begun_makes_its_further_attempts
            drain::a_running_scope_finishes_with_its_transactions_tasks_and_hooks
            drain::at_its_deadline_it_forces_even_if_nobody_waits_for_it
            drain::requests_that_are_waiting_are_served_and_later_ones_are_refused
            drain::the_hook_of_an_outermost_transaction_runs_even_if_a_handle_brought_the_connection
            handles::a_cached_handle_follows_each_context_and_borrows_outside_them
            handles::a_handle_from_outside_brings_its_connection_into_a_transaction_and_a_scope
            handles::a_handle_with_a_local_transaction_cannot_join_a_managed_one
            handles::handles_can_be_set_to_go_stale_with_their_transaction
            handles::two_transactions_under_one_join_stay_apart_even_on_one_handle
            outcomes::work_that_a_borrower_has_committed_is_never_called_undone
            propagation::a_joined_body_that_fails_or_is_cancelled_rolls_back_the_whole
            propagation::a_statement_that_its_savepoint_awaits_says_why_it_gives_up
            propagation::statements_from_outside_a_savepoint_wait_their_turn
            read_only::a_view_sees_the_writes_of_its_transaction
            read_only::read_only_work_in_a_writing_transaction_cannot_write
            runtimes::a_pool_serves_parallel_tests_that_each_have_a_runtime
            runtimes::a_transaction_survives_the_runtime_that_first_used_the_pool
            scopes::a_scope_and_its_inner_contexts_take_turns_on_one_connection
            scopes::a_scope_inside_a_transaction_changes_nothing
            scopes::a_scope_rolls_back_what_is_unfinished_however_it_ends
            scopes::many_requests_that_nest_contexts_all_finish_on_a_small_pool
            scopes::statements_commit_one_by_one_unless_a_local_transaction_is_open
            scopes::waiters_take_from_idle_scopes_only_if_the_pool_is_told_so
            services::a_drain_finishes_what_has_begun_and_refuses_the_rest
            services::sql_outside_any_context_is_refused_where_one_is_required
            settling::a_local_transaction_that_sql_has_made_read_only_still_commits
            settling::only_writers_leave_receipts_and_those_are_deleted
            settling::stored_receipts_and_fences_are_read_and_expire
            streams::an_insert_for_each_streamed_row_works_in_every_context
            streams::further_streams_savepoints_and_a_loan_work_while_a_stream_is_open
            streams::past_the_buffer_the_newer_statement_fails_unsent_and_nothing_is_lost
            tasks::a_handle_in_a_bare_task_names_attach_and_commits_nothing
            tasks::a_spawned_task_shares_the_outcome
            tasks::after_commit_waits_for_a_transaction_and_for_nothing_else
            tasks::attached_work_is_part_of_the_transaction
            tasks::unfinished_attached_work_rolls_the_transaction_back_and_then_fails_itself
            telemetry::a_contexts_usage_includes_that_of_inner_ones
            telemetry::a_refusal_for_want_of_a_context_is_logged_and_a_ping_needs_none
            telemetry::a_scope_warns_when_it_rolls_back
            telemetry::an_error_of_work_that_has_joined_a_transaction_names_the_way_out
            telemetry::each_statement_has_a_span_and_a_slow_one_a_warning_and_neither_holds_a_value
            telemetry::the_hook_is_told_of_what_is_dropped_and_a_slow_reader_makes_no_slow_statement
            telemetry::the_hook_is_told_once_of_each_of_the_applications_statements
            transactions::an_error_that_left_the_transaction_sound_lets_it_commit
            transactions::code_inside_can_ask_and_can_mark_rollback_only
            transactions::the_explicit_form_is_ended_by_hand_or_by_its_drop
            two_phase::two_writers_commit_or_roll_back_together
            unfinished::a_plain_scope_lets_others_only_end_a_transaction_whose_handle_is_gone
            unfinished::a_scope_that_can_fail_reports_the_writes_that_it_rolls_back
            unfinished::one_call_on_the_pool_cannot_begin_or_end_a_transaction
            unfinished::the_scope_layer_never_answers_200_for_a_lost_write
        }
    };
}

/// These need session state, or a statement to be stopped. A transaction pooler allows neither on every library.
macro_rules! sessions {
    () => {
        tests! {
            commits::a_dropped_statement_rolls_back_its_transaction
            commits::an_error_a_panic_or_a_cancellation_rolls_back
            connections::nobody_waits_behind_an_abandoned_query
            connections::read_only_work_cannot_write_and_leaves_no_trace
            connections::the_next_borrower_gets_a_clean_connection
            contexts::a_nested_body_undoes_only_itself
            contexts::a_timeout_stops_the_statement_and_rolls_back
            contexts::a_wait_for_a_suspended_transaction_ends
            read_only::a_body_without_a_transaction_that_asks_for_read_only_cannot_write
            scopes::a_scope_releases_its_clean_connections_on_request
            services::a_scopes_setting_reaches_all_inside_it_or_is_refused
            tasks::attached_work_that_is_aborted_or_in_mid_statement_commits_nothing
            unfinished::a_transaction_that_a_borrower_leaves_open_takes_no_later_write
            unfinished::state_that_would_be_undone_at_once_is_refused
        }
    };
}

/// These need two writers at once, which SQLite does not have.
macro_rules! writers {
    () => {
        tests! {
            commits::nothing_commits_after_a_swallowed_deadlock
            propagation::a_handle_of_a_suspended_transaction_works_in_the_current_one
            propagation::each_propagation_does_what_its_name_says
            sandbox::sandboxes_run_in_parallel_on_one_database_and_a_panic_leaves_nothing
            settling::a_commit_that_arrives_after_it_was_called_rolled_back_fails
            settling::a_commit_whose_reply_is_lost_has_committed
            settling::retry_runs_again_after_a_lost_connection_and_commits_once
            two_phase::the_deciders_commit_is_settled_and_its_branches_follow
        }
    };
}

/// These ask a server which session they are in.
macro_rules! server_sessions {
    () => {
        tests! {
            cleanliness::abandoned_statements_are_stopped_and_their_cancel_hits_no_other
            cleanliness::an_abandoned_statement_is_stopped_while_its_handle_is_still_held
            commits::a_lost_connection_rolls_back
            handles::an_unshareable_handle_outlives_scopes_and_serves_one_transaction_after_another
            handles::outside_any_context_a_handle_holds_its_connection_until_it_drops
            read_only::a_refused_write_of_a_view_costs_no_connection
            scopes::a_scope_that_runs_a_statement_while_it_lends_gets_another_connection
            scopes::an_inner_context_borrows_a_clean_connection_and_gives_it_back
            transactions::a_timeout_cancels_the_statement_and_destroys_the_connection
        }
    };
}

/// These start servers or relays of their own, so the bench's route does not matter.
macro_rules! own_servers {
    () => {
        tests! {
            commits::a_lost_reply_to_the_commit_is_in_doubt
            failover::no_request_misses_its_own_write_and_healthy_replicas_are_used_again
            replicas::a_drain_finishes_the_reads_that_wait_for_a_replica_or_hold_one
            replicas::a_handle_that_holds_a_replicas_connection_moves_when_its_work_must
            replicas::a_replica_that_is_down_fails_no_read
            replicas::a_replica_that_lags_past_the_setting_is_skipped_until_it_catches_up
            replicas::a_scope_reads_what_it_has_written_even_on_one_connection
            replicas::a_token_carries_a_write_to_the_next_request
            replicas::a_transaction_stays_on_its_server_and_a_stream_does_not_hide_a_write
            replicas::a_transaction_that_began_earlier_never_hides_a_write_from_a_scope
            replicas::read_only_work_goes_to_a_replica_and_all_else_to_the_primary
            servers::a_connect_beyond_the_accounts_limit_is_tried_again_inside_the_wait
            servers::a_primary_that_turns_read_only_is_reconnected_to
            servers::a_primary_that_turns_read_only_is_reconnected_to_though_only_loans_write
        }
    };
}

/// PostgreSQL, by any route.
macro_rules! postgres {
    () => {
        tests! {
            commits::a_refused_commit_is_a_rollback
            handles::a_shared_connections_properties_cannot_change_in_a_transaction
            outcomes::a_proxys_error_in_reply_to_a_commit_is_in_doubt
            outcomes::the_row_of_a_query_that_writes_means_that_it_is_stored
            propagation::a_savepoint_cannot_rescue_a_transaction_that_was_aborted_before_it
            resets::sessions_are_in_utc_beside_a_hook_of_the_users
            sandbox::code_commits_and_rolls_back_as_in_production_and_nothing_is_left
            scope_settings::an_inner_value_wins_for_as_long_as_its_context
            scope_settings::hooks_and_late_tasks_keep_the_setting_of_the_place_that_made_them
            scope_settings::it_reaches_every_context_inside
            scope_settings::names_and_values_stay_text_and_out_of_debug
            scopes::a_scope_can_commit_what_is_unfinished_and_reports_a_failure
            servers::the_pools_own_commands_take_no_snapshot
            services::a_thousand_tenants_on_four_connections_see_only_their_own_rows
            settling::a_tenants_role_needs_no_right_on_the_table_and_keeps_its_triggers
            settling::writes_that_no_text_shows_are_settled_too
            tasks::a_statement_that_is_running_when_its_scope_ends_goes_on
            tenant_exits::a_body_has_its_requests_tenant_and_holds_no_connection_between_reads
            tenant_exits::work_without_a_required_setting_is_refused
            tenant_exits::a_pool_that_has_made_no_choice_refuses_a_tenant
            tenant_exits::a_transactions_settings_reach_its_inner_work_and_hooks
            tenants::a_loan_beside_another_tenants_statement_runs_as_its_own_or_is_refused
            tenants::a_procedure_that_commits_never_goes_on_as_the_pools_user
            tenants::a_rollback_to_a_savepoint_hands_the_rest_of_its_text_to_no_other_tenant
            tenants::a_scope_inside_a_transaction_takes_no_snapshot
            tenants::a_setting_can_choose_the_access_mode_and_the_isolation_level
            tenants::deferred_triggers_run_under_the_transactions_own_settings
            tenants::in_a_local_transaction_each_statement_has_its_own_callers_settings
            transactions::a_commit_that_was_sent_runs_to_its_end_with_its_hooks
            transactions::a_setting_means_what_set_config_makes_of_it
            transactions::a_stream_that_fails_unread_keeps_its_transaction_from_committing
            transactions::hooks_run_once_in_their_place_and_undone_ones_do_not_count_as_committed
            transactions::only_the_outermost_transaction_retries_and_only_on_conflicts
            transactions::options_reach_the_server_and_end_with_the_transaction
            transactions::real_serialization_failures_are_retried_until_all_commit
            transactions::swallowed_error_does_not_commit
            two_phase::a_decider_in_a_tenants_role_needs_no_right_on_the_table
            two_phase::recovery_succeeds_when_another_copy_prunes_the_decision_that_it_is_reading
            two_phase::the_decider_commits_durably_and_cannot_idle_for_ever
        }
    };
}

/// PostgreSQL, on a session of one's own.
macro_rules! postgres_sessions {
    () => {
        tests! {
            cleanliness::no_session_state_reaches_the_next_borrower_and_the_pools_own_stays
            connections::a_cached_statement_does_not_carry_one_borrowers_settings_to_the_next
            deadlines::a_nested_body_that_fails_cancels_its_stream_and_undoes_only_itself
            handles::an_unshareable_handles_properties_can_change_and_are_undone
            handles::different_properties_get_different_connections_until_the_context_ends
            propagation::a_nested_body_is_undone_however_it_fails
            resets::a_cached_query_is_refused_once_a_function_has_lowered_the_role
            resets::a_hook_that_does_more_than_settings_stays_in_force
            resets::a_loans_time_zone_stays_in_no_cached_statement
            resets::a_scope_keeps_what_a_function_or_an_insert_has_left
            resets::nothing_that_the_server_sets_reaches_the_next_borrower
            scope_settings::a_cached_statement_means_what_a_fresh_one_would
            scope_settings::a_scope_inside_a_transaction_gives_back_what_the_session_had
            scope_settings::a_setting_that_was_on_the_session_gets_its_source_back
            scope_settings::local_transactions_have_it_and_choose_their_own_isolation
            scope_settings::statements_that_commit_or_stand_alone_have_it_throughout
            scopes::a_scope_moves_on_from_a_lost_connection_only_if_nothing_was_on_it
            scopes::an_inner_context_leaves_its_scopes_local_transaction_alone
            scopes::the_commit_of_an_aborted_local_transaction_says_that_it_rolled_back
            tenant_exits::an_inner_context_sees_its_scopes_session_state
            tenant_exits::no_work_escapes_a_tenant_that_was_set_by_hand
            tenants::a_text_that_opens_a_transaction_leaves_its_settings_to_no_other_caller
        }
    };
}

/// PostgreSQL with no pooler in between, or a server of the test's own.
macro_rules! own_postgres {
    () => {
        tests! {
            cleanliness::a_seed_does_not_make_the_next_borrowers_numbers_predictable
            outcomes::a_cancel_that_follows_the_commit_does_not_undo_it
            poolers::a_reset_gives_back_every_setting_that_the_connection_began_with
            poolers::timeouts_behind_a_pooler_cancel_their_statements_and_leave_it_running
            poolers::what_the_server_sets_reaches_none_of_a_poolers_other_clients
            replicas::a_read_that_a_standby_cancels_runs_again_on_the_primary
            replicas::a_record_that_the_primary_has_only_partly_flushed_is_no_lag
            servers::an_abandoned_query_is_cancelled_though_the_login_switches_its_role
            servers::behind_a_pooler_a_text_is_parsed_under_each_scopes_settings
            servers::read_only_work_that_has_ended_hides_no_change_of_the_primary
            settling_servers::a_receipt_takes_no_round_trip_of_its_own
        }
    };
}

/// MySQL and MariaDB.
macro_rules! mysql {
    () => {
        tests! {
            commits::a_deadlock_that_leaves_writes_in_place_says_so
            commits::a_rollback_that_leaves_writes_in_place_says_so
            dialects::a_backslash_in_a_string_does_not_make_a_write_into_ddl
            dialects::a_temporary_table_does_not_put_a_nested_rollback_in_doubt
            dialects::the_function_replace_is_no_write
            outcomes::a_lone_write_is_stored_whatever_the_servers_defaults
            outcomes::no_statement_commits_unnoticed
            resets::nothing_that_a_routine_or_a_trigger_sets_reaches_the_next_borrower
            unfinished::turning_autocommit_off_begins_a_transaction
        }
    };
}

/// SQLite.
macro_rules! sqlite {
    () => {
        tests! {
            commits::a_refused_commit_is_a_rollback
            dialects::a_database_in_memory_never_pretends_to_use_a_file
            dialects::a_transaction_reads_through_a_read_only_view_and_then_writes
            dialects::an_abandoned_write_that_waits_for_a_lock_is_never_stored
            dialects::the_function_replace_is_no_write
            replicas::replicas_are_refused_by_name
            resets::a_temporary_table_is_gone_however_its_schema_was_quoted
            two_phase::recovery_goes_before_the_writers_that_wait_for_it
        }
    };
}

/// The libraries on the native manager, which alone has a `statement_timeout`.
macro_rules! native_manager {
    () => {
        tests! {
            deadlines::the_statement_timeout_covers_streams_and_loans
        }
    };
}

/// For the libraries whose own transactions are loans.
macro_rules! loans {
    () => {
        tests! {
            loans::in_a_scope_work_beside_a_loan_takes_a_second_connection
            loans::in_a_transaction_that_has_only_read_a_read_runs_beside_a_loan
            loans::other_work_waits_for_a_loan_and_its_error_names_the_line
            loans::a_loan_holds_up_no_work_on_another_pool
            loans::a_nested_body_waits_for_a_loan_no_longer_than_other_work
            loans::a_loan_that_outlives_its_transaction_is_named_and_cannot_commit
            loans::a_scope_around_one_statement_of_a_loan_applies_or_is_refused
            loans::a_read_that_follows_a_loan_sees_what_that_wrote
            loans::work_beside_a_loan_takes_the_lent_connection_if_no_other_is_free
        }
    };
}

macro_rules! postgres_loans {
    () => {
        tests! {
            loans::work_beside_a_loan_has_its_contexts_settings_and_cannot_write_by_a_view
            loans::a_default_above_read_committed_keeps_reads_behind_a_loan
        }
    };
}

/// These take long, and depend only on the manager and the database. So they run through one library on each.
macro_rules! managers {
    () => {
        tests! {
            settling::receipts_cause_no_conflicts_and_leave_in_batches
            two_phase::stored_decisions_are_recovered
            two_phase::two_writers_that_cannot_be_prepared_roll_back_and_say_why
        }
    };
}

/// The same, on a server.
macro_rules! server_managers {
    () => {
        tests! {
            drain::a_commit_is_settled_though_its_pool_is_closing
            error_codes::an_unknown_reply_to_a_commit_is_in_doubt_or_settled
            error_codes::settling_calls_nothing_undone_that_leaves_no_receipt
            settling::a_commit_that_times_out_is_settled
            settling::a_doubt_that_remains_has_an_id_that_any_copy_can_ask_for
            settling_servers::one_pool_needs_only_its_rights_and_the_start_names_those
        }
    };
}

/// The same, on PostgreSQL.
macro_rules! postgres_managers {
    () => {
        tests! {
            error_codes::a_session_that_was_ended_for_idling_has_rolled_back
            error_codes::the_servers_transaction_timeout_is_a_timeout_and_is_not_retried
            settling::a_commit_that_hangs_in_the_server_is_ended_and_settled
            settling_servers::a_commit_that_the_standby_lacks_is_not_yet_called_committed
            settling_servers::a_commit_whose_wait_for_the_standby_is_cancelled_is_not_yet_ok
            settling_servers::a_crash_and_a_failover_under_load_fail_no_request_and_repeat_none
            settling_servers::a_publication_of_all_tables_is_refused_before_it_halts_its_subscribers
        }
    };
}

/// The same, on MySQL and MariaDB.
macro_rules! mysql_managers {
    () => {
        tests! {
            servers::a_connect_that_offline_mode_refuses_is_tried_again_inside_the_wait
            servers::a_server_whose_storage_is_read_only_is_reconnected_to
            settling_servers::a_binary_log_of_statements_is_named_as_the_cause
        }
    };
}

/// Behind PgBouncer, with no option set.
macro_rules! behind_pooler {
    () => {
        tests! {
            poolers::clients_run_their_own_statements_under_their_own_tenants
            poolers::session_state_is_refused_with_its_remedies
        }
    };
}
