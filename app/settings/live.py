from driftline.settings.declared import MOST_PENDING as MOST_PENDING
