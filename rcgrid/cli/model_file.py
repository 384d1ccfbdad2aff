from rcgrid.study.model_file import ModelFile as ModelFile
