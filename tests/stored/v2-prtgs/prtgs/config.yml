!!python/object:nerfstudio_relight.methods.trainer.RelightTrainerConfig
_target: !!python/name:nerfstudio_relight.methods.trainer.RelightTrainer ''
data: null
experiment_name: capture
gradient_accumulation_steps: {}
load_checkpoint: null
load_config: null
load_dir: null
load_scheduler: true
load_step: null
log_gradients: false
logging: !!python/object:nerfstudio.configs.base_config.LoggingConfig
  local_writer: !!python/object:nerfstudio.configs.base_config.LocalWriterConfig
    _target: !!python/name:nerfstudio.utils.writer.LocalWriter ''
    enable: false
    max_log_size: 10
    stats_to_track: !!python/tuple
    - !!python/object/apply:nerfstudio.utils.writer.EventName
      - Train Iter (time)
    - !!python/object/apply:nerfstudio.utils.writer.EventName
      - Train Rays / Sec
    - !!python/object/apply:nerfstudio.utils.writer.EventName
      - Test PSNR
    - !!python/object/apply:nerfstudio.utils.writer.EventName
      - Vis Rays / Sec
    - !!python/object/apply:nerfstudio.utils.writer.EventName
      - Test Rays / Sec
    - !!python/object/apply:nerfstudio.utils.writer.EventName
      - ETA (time)
  max_buffer_size: 20
  profiler: none
  relative_log_dir: !!python/object/apply:pathlib.PosixPath []
  steps_per_log: 10
machine: !!python/object:nerfstudio.configs.base_config.MachineConfig
  device_type: cpu
  dist_url: auto
  machine_rank: 0
  num_devices: 1
  num_machines: 1
  seed: 42
max_num_iterations: 100
method_name: prtgs
mixed_precision: false
optimizers:
  albedo:
    optimizer: !!python/object:nerfstudio_relight.methods.trainer.FusedAdamConfig
      _target: &id001 !!python/name:torch.optim.adam.Adam ''
      eps: 1.0e-15
      lr: 0.03
      max_norm: null
      weight_decay: 0
    scheduler: null
  balance:
    optimizer: !!python/object:nerfstudio_relight.methods.trainer.FusedAdamConfig
      _target: *id001
      eps: 1.0e-15
      lr: 0.01
      max_norm: null
      weight_decay: 0
    scheduler: null
  blocks:
    optimizer: !!python/object:nerfstudio_relight.methods.trainer.FusedAdamConfig
      _target: *id001
      eps: 1.0e-15
      lr: 0
      max_norm: null
      weight_decay: 0
    scheduler: null
  groups:
    optimizer: !!python/object:nerfstudio_relight.methods.trainer.FusedAdamConfig
      _target: *id001
      eps: 1.0e-15
      lr: 0.01
      max_norm: null
      weight_decay: 0
    scheduler: null
  means:
    optimizer: !!python/object:nerfstudio_relight.methods.trainer.FusedAdamConfig
      _target: *id001
      eps: 1.0e-15
      lr: 0.002
      max_norm: null
      weight_decay: 0
    scheduler: null
  metallic:
    optimizer: !!python/object:nerfstudio_relight.methods.trainer.FusedAdamConfig
      _target: *id001
      eps: 1.0e-15
      lr: 0.03
      max_norm: null
      weight_decay: 0
    scheduler: null
  normals:
    optimizer: !!python/object:nerfstudio_relight.methods.trainer.FusedAdamConfig
      _target: *id001
      eps: 1.0e-15
      lr: 0.02
      max_norm: null
      weight_decay: 0
    scheduler: null
  opacities:
    optimizer: !!python/object:nerfstudio_relight.methods.trainer.FusedAdamConfig
      _target: *id001
      eps: 1.0e-15
      lr: 0.05
      max_norm: null
      weight_decay: 0
    scheduler: null
  quats:
    optimizer: !!python/object:nerfstudio_relight.methods.trainer.FusedAdamConfig
      _target: *id001
      eps: 1.0e-15
      lr: 0.003
      max_norm: null
      weight_decay: 0
    scheduler: null
  response:
    optimizer: !!python/object:nerfstudio_relight.methods.trainer.FusedAdamConfig
      _target: *id001
      eps: 1.0e-15
      lr: 0.002
      max_norm: null
      weight_decay: 0
    scheduler: null
  roughness:
    optimizer: !!python/object:nerfstudio_relight.methods.trainer.FusedAdamConfig
      _target: *id001
      eps: 1.0e-15
      lr: 0.02
      max_norm: null
      weight_decay: 0
    scheduler: null
  scales:
    optimizer: !!python/object:nerfstudio_relight.methods.trainer.FusedAdamConfig
      _target: *id001
      eps: 1.0e-15
      lr: 0.01
      max_norm: null
      weight_decay: 0
    scheduler: null
  sky:
    optimizer: !!python/object:nerfstudio_relight.methods.trainer.FusedAdamConfig
      _target: *id001
      eps: 1.0e-15
      lr: 0.02
      max_norm: null
      weight_decay: 0
    scheduler: null
  sky_detail:
    optimizer: !!python/object:nerfstudio_relight.methods.trainer.FusedAdamConfig
      _target: *id001
      eps: 1.0e-15
      lr: 0.03
      max_norm: null
      weight_decay: 0
    scheduler: null
  sun:
    optimizer: !!python/object:nerfstudio_relight.methods.trainer.FusedAdamConfig
      _target: *id001
      eps: 1.0e-15
      lr: 0.03
      max_norm: null
      weight_decay: 0
    scheduler: null
  view_dependence:
    optimizer: !!python/object:nerfstudio_relight.methods.trainer.FusedAdamConfig
      _target: *id001
      eps: 1.0e-15
      lr: 0.004
      max_norm: null
      weight_decay: 0
    scheduler: null
output_dir: !!python/object/apply:pathlib.PosixPath
- outputs
pipeline: !!python/object:nerfstudio_relight.methods.prtgs.config.PrtgsPipelineConfig
  _target: !!python/name:nerfstudio_relight.methods.prtgs.config.PrtgsPipeline ''
  datamanager: !!python/object:nerfstudio_relight.methods.datamanager.CaptureDataManagerConfig
    _target: !!python/name:nerfstudio_relight.methods.datamanager.CaptureDataManager ''
    cache_images: cpu
    cache_images_type: float32
    cache_megabytes: 1024
    camera_res_scale_factor: 1.0
    data: &id002 !!python/object/apply:pathlib.PosixPath
    - capture
    dataparser: !!python/object:nerfstudio_relight.dataparsers.configs.PhotoDataParserConfig
      _target: !!python/name:nerfstudio_relight.dataparsers.configs.CaptureDataParser ''
      chosen_image_side: 640
      data: *id002
      downscale_factor: null
      eval_split: test
      masks: auto
      max_image_side: null
    eval_image_indices: null
    eval_num_images_to_sample_from: -1
    eval_num_times_to_repeat_images: -1
    fps_reset_every: 100
    images_on_gpu: false
    masks_on_gpu: false
    max_thread_workers: null
    train_cameras_sampling_seed: 42
    train_cameras_sampling_strategy: random
  envmaps: null
  model: !!python/object:nerfstudio_relight.methods.prtgs.config.PrtgsModelConfig
    _target: !!python/name:nerfstudio_relight.methods.config.build_model ''
    bounces: 3
    collider_params: null
    crop_box: null
    directions: 32
    enable_collider: false
    envmap: null
    envmap_rotation: 0.0
    eval_num_rays_per_chunk: 4096
    exposure: auto
    geometry_share: 0.65
    glossy: prefiltered
    lend_materials: false
    loss_coefficients: null
    mask_weight: 0.5
    max_primitives: 200
    normal_weight: 0.08
    prompt: null
    quality: standard
    shading: pixel
    smoothness_weight: 0.05
    spectral_start: true
    ssim_weight: 0.2
    start_from: null
    transfer_degree: null
project_name: nerfstudio-project
prompt: null
quality: standard
relative_model_dir: !!python/object/apply:pathlib.PosixPath
- nerfstudio_models
save_only_latest_checkpoint: true
seconds_per_save: 75
start_paused: false
steps_per_eval_all_images: 25000
steps_per_eval_batch: 0
steps_per_eval_image: 500
steps_per_save: 0
timestamp: t
use_grad_scaler: false
viewer: !!python/object:nerfstudio.configs.base_config.ViewerConfig
  camera_frustum_scale: 0.1
  default_composite_depth: true
  image_format: jpeg
  jpeg_quality: 75
  make_share_url: false
  max_num_display_images: 40
  num_rays_per_chunk: 32768
  quit_on_train_completion: true
  relative_log_filename: viewer_log_filename.txt
  websocket_host: 127.0.0.1
  websocket_port: null
  websocket_port_default: 7007
vis: none
