"""Free space, for what must follow a ray: aiming a beam, and the paper's methods."""

import logging

from reader_ctl.errors import InputError
from reader_ctl.model.scenario import Channel, Scenario


def in_free_space(scenario: Scenario) -> Scenario:
    """Without its room or channel file. A sounding stays."""
    if scenario.channel.is_free_space:
        return scenario
    return scenario.model_copy(update={"channel": Channel(model="spherical")})


def assume_free_space(scenario: Scenario, method: str) -> Scenario:
    """In free space and at one height, with a warning of what `method` thereby leaves out."""
    sounding = scenario.sounding
    region = scenario.region
    if sounding and sounding.sensing_channels:
        raise InputError(
            f"{method} needs one channel per user, but this sounding has another for the sensing "
            "beam; use the robust or zero-forcing method"
        )
    assumed = []
    if not scenario.channel.is_free_space:
        assumed.append(f"free space, not the scenario's channel.{scenario.channel.model}")
    if sounding:
        assumed.append("that the sounding is exact")
    if any(user.cancellation_db for user in scenario.users):
        assumed.append("that no user cancels the sensing signal")
    if region.z_m != region.height_m:
        assumed.append(f"that all tags are at z = {region.height_m:g} m")
    if assumed:
        logging.getLogger(__name__).warning("%s assumed %s", method, ", and ".join(assumed))
    level = region.model_copy(update={"z_m": region.height_m})
    return in_free_space(scenario).model_copy(update={"region": level})
