"""Small logs for the reader's tests."""


def saver(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")

    def save_columns(name="log.csv", **columns):
        """Unless they are given, the state x counts the rows and the input u is ten times x."""
        rows = range(len(next(iter(columns.values()))))
        columns = {"x": rows, "u": [10 * row for row in rows]} | columns
        lines = [columns, *zip(*columns.values(), strict=True)]
        (folder / name).write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
        return folder / name

    return save_columns
