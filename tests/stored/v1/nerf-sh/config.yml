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
method_name: nerf-sh
mixed_precision: false
optimizers:
  densities:
    optimizer: !!python/object:nerfstudio_relight.methods.plenoctree.specification.RowRmsPropConfig
      _target: &id001 !!python/name:torch.optim.adam.Adam ''
      eps: 1.0e-08
      lr: 0.2
      max_norm: null
    scheduler: null
  features:
    optimizer: !!python/object:nerfstudio_relight.methods.plenoctree.specification.RowRmsPropConfig
      _target: *id001
      eps: 1.0e-08
      lr: 0.1
      max_norm: null
    scheduler: null
  network:
    optimizer: !!python/object:nerfstudio_relight.methods.trainer.FusedAdamConfig
      _target: *id001
      eps: 1.0e-15
      lr: 0.002
      max_norm: null
      weight_decay: 0
    scheduler: null
output_dir: !!python/object/apply:pathlib.PosixPath
- outputs
pipeline: !!python/object:nerfstudio.pipelines.base_pipeline.VanillaPipelineConfig
  _target: !!python/name:nerfstudio.pipelines.base_pipeline.VanillaPipeline ''
  datamanager: !!python/object:nerfstudio_relight.methods.rays.RayDataManagerConfig
    _target: !!python/name:nerfstudio_relight.methods.rays.RayDataManager ''
    cache_images: cpu
    cache_images_type: float32
    cache_megabytes: 1024
    camera_res_scale_factor: 1.0
    data: &id002 !!python/object/apply:pathlib.PosixPath
    - capture
    dataparser: !!python/object:nerfstudio_relight.dataparsers.configs.PhotoDataParserConfig
      _target: !!python/name:nerfstudio_relight.dataparsers.configs.CaptureDataParser ''
      data: *id002
      downscale_factor: null
      eval_split: test
      max_image_side: 640
    eval_image_indices: null
    eval_num_images_to_sample_from: -1
    eval_num_times_to_repeat_images: -1
    fps_reset_every: 100
    images_on_gpu: false
    masks_on_gpu: false
    max_thread_workers: null
    rays_per_batch: 4096
    train_cameras_sampling_seed: 42
    train_cameras_sampling_strategy: random
  model: !!python/object:nerfstudio_relight.methods.plenoctree.config.NerfShModelConfig
    _target: !!python/name:nerfstudio_relight.methods.config.build_model ''
    collider_params: null
    enable_collider: false
    eval_num_rays_per_chunk: 4096
    field: grid
    grid_resolution: 8
    loss_coefficients: null
    prompt: null
    sh_degree: 1
    sparsity_weight: 0.001
project_name: nerfstudio-project
prompt: null
relative_model_dir: !!python/object/apply:pathlib.PosixPath
- nerfstudio_models
save_only_latest_checkpoint: true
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
