from driftline.settings.declaring import as_list as as_list
