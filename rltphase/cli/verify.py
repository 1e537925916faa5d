"""``rltphase verify``."""

import dataclasses
import json
import math

import click

from rltphase.rlt.checker.verify import Verification, verify

NOT_VALID = 1


@click.command("verify")
@click.argument("program")
@click.argument("proof")
@click.option("--json", "as_json", is_flag=True, help="Print the outcome as one JSON object.")
def command(program: str, proof: str, as_json: bool) -> int:
    """Check in exact arithmetic that PROOF holds for PROGRAM. The exit status is 0 if it does, and 1 if not."""
    found = verify(program, proof)
    if not found.valid:
        click.echo(f"rltphase: {proof} is not a valid proof: {found.reason}", err=True)
    if as_json:
        # JSON has no infinity, and null stands for infeasibility. Its readers take this number for infinite.
        items = (f'"{key}": {json.dumps(value)}' for key, value in dataclasses.asdict(found).items())
        click.echo(
            "{" + ", ".join(item if '"reason"' in item else item.replace("Infinity", "1e999") for item in items) + "}"
        )
    elif found.valid:
        click.echo(_described(found))
    return 0 if found.valid else NOT_VALID


def _described(found: Verification) -> str:
    if found.bound is None:
        claim = "the program is infeasible"
    else:
        claim = (
            f"no feasible point is better than {found.bound!r}" if math.isfinite(found.bound) else "it claims no bound"
        )
    point = (
        f"\nthe stated point has the objective {found.objective!r} and a violation of {found.violation:.3g}"
        if found.violation is not None
        else ""
    )
    return f"valid, with {found.leaves:,} {'leaf' if found.leaves == 1 else 'leaves'}: {claim}{point}"
