"""The nerfstudio methods. `config.yml` names their classes by module path, so these paths never change."""
