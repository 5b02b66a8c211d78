"""Writes the tables of settings.md from the settings' declarations. Run it after changing one."""

from pathlib import Path

from driftline.settings.declared import TOPICS, JobSettings

PAGE = Path(__file__).with_name("settings.md")
MARK = "<!-- write_settings.py writes all that follows. -->\n"


def page() -> str:
    lines = [PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK]
    for topic in TOPICS:
        lines += [f"## {topic}", "", "|setting|option|meaning|", "|---|---|---|"]
        for name, setting in JobSettings.settings.items():
            if setting.topic == topic:
                option = ", ".join(f"`{flag}`" for flag in setting.flags)
                lines.append(f"|`{name}`|{option}|{setting.described}|")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
