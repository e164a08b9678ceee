from arcompare.settings.schema import Settings, SideSettings
from arcompare.sides.protocol import labels


def test_two_models_behind_one_address_are_told_apart():
    def names(model):
        served = SideSettings(kind="openai", url="http://localhost:1/v1", model=model)
        return labels(Settings(reference=SideSettings(path="base"), candidate=served))

    assert names("large") == ["base", "openai at http://localhost:1/v1 (model='large')"]
    assert names(None) == ["base", "openai at http://localhost:1/v1"]
