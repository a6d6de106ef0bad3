"""Real launches. Starting one is slow, so each runs many of the checks in scenarios.py."""

import json

import pytest

LAUNCHES = {
    2: [
        "a_line_has_its_closed_form",
        "a_penalty_on_local_parameters_counts_once",
        "every_method_takes_the_same_steps",
        "a_dead_parameter_on_one_rank_is_reported_by_all",
        "traffic_does_not_grow_with_the_datasets",
        "images_and_complex_points_are_cut_by_rows",
        "coupled_points_are_never_cut",
        "evaluators_are_agreed",
        "costly_points_are_shared_out",
        "checkpoints_do_not_depend_on_the_ranks",
        "different_ranks_are_refused",
        "chains_are_shared_out",
    ],
    3: [
        "exchanges",
        "uneven_datasets_are_cut_by_points",
        "local_blocks_are_eliminated_where_they_live",
        "local_pieces_make_one_dataset",
        "a_batch_is_dealt_out",
        "one_callback_stops_all_and_only_rank_0_logs",
        "the_fused_evaluator_runs_on_every_rank",
        "faults_reach_every_rank",
    ],
}


@pytest.mark.parametrize("ranks", LAUNCHES)
def test_scenarios(ranks, torchrun, tmp_path):
    torchrun("scenarios.py", ranks, *LAUNCHES[ranks])
    files = [tmp_path / f"{name}.{rank}" for name in LAUNCHES[ranks] for rank in range(ranks)]
    failures = [f"{file.name}: {text}" for file in files if (text := file.read_text()) != "passed"]
    assert not failures, "\n".join(failures)


def test_a_killed_fit_resumes_and_a_silent_rank_times_out(torchrun, tmp_path):
    torchrun("restarted.py", 2, restarts=1)
    assert "rank 0 lost touch" in (tmp_path / "killed").read_text()
    assert "timeout=3 seconds" in (tmp_path / "silent").read_text()
    for rank in range(2):
        found = json.loads((tmp_path / f"resumed.{rank}").read_text())
        assert found["seen"][0] == 4
        assert [*found["a"], found["tau"]] == pytest.approx([2, 3, 1.5], rel=1e-9)
