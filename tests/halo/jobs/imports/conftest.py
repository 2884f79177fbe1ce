import pytest
from scipy.io import savemat

from halo.jobs.imports import import_measurements
from halo.runs import open_run
from tests.halo.jobs.imports.samples import PROJECT, save_v73, save_workbook


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    def imported(files, only=None, project=PROJECT, **options):
        folder = tmp_path_factory.mktemp("data")
        for name, content in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            if isinstance(content, str):
                (folder / name).write_text(content, encoding="utf-8")
            elif name.endswith(".xlsx"):
                save_workbook(folder / name, content)
            else:
                (save_v73 if "73" in name else savemat)(folder / name, content)
            if name.startswith("codes."):
                options["settings"] = folder / name
        import_measurements(project, folder / (only or ""), folder / "run.h5", **options)
        return open_run(folder / "run.h5")

    return imported
