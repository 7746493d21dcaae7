import itertools

import pytest

from host_tools.simulator import node_module

states = node_module("firmware.stim.states")

# Written out from docs/stimulation.md, and not from the table under test. A dash is a refused input.
EXPECTED = """
             arm      disarm    trigger      train-over  time-up     limit       release  fail   clear
disarmed     sensing  -         -            -           -           -           -        -      -
sensing      -        disarmed  stimulating  -           -           locked-out  -        fault  -
stimulating  -        disarmed  -            recovering  -           -           -        fault  -
recovering   -        disarmed  -            -           refractory  -           -        fault  -
refractory   -        disarmed  -            -           sensing     -           -        fault  -
locked-out   -        disarmed  -            -           -           -           sensing  fault  -
fault        -        -         -            -           -           -           -        -      disarmed
"""
INPUTS, *ROWS = (line.split() for line in EXPECTED.strip().splitlines())
FOLLOWING = {row[0]: dict(zip(INPUTS, row[1:], strict=True)) for row in ROWS}


@pytest.mark.parametrize(("state", "happening"), list(itertools.product(FOLLOWING, INPUTS)))
def test_every_pair_of_state_and_input(state, happening):
    machine = states.Machine()
    machine.state, machine.reason = state, "before"
    taken = machine.take(happening, "after")
    expected = FOLLOWING[state][happening]
    outcome = (False, state, "before") if expected == "-" else (True, expected, "after")
    assert (taken, machine.state, machine.reason) == outcome


def test_the_table_has_no_other_state_or_input():
    assert set(states.TABLE) == set(FOLLOWING)
    assert set().union(*states.TABLE.values()) == set(INPUTS)


def test_a_new_machine_is_disarmed():
    machine = states.Machine()
    assert (machine.state, machine.is_armed()) == ("disarmed", False)
