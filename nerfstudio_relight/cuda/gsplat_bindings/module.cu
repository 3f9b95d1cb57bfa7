// The part of gsplat's extension that `gsplat.rasterization` calls, from gsplat's own sources.
// As one translation unit it parses torch's headers once, where gsplat's build parses them for each of 26 files.
#include "compute_sh_bwd.cu"
#include "compute_sh_fwd.cu"
#include "fully_fused_projection_bwd.cu"
#include "fully_fused_projection_fwd.cu"
#include "fully_fused_projection_packed_bwd.cu"
#include "fully_fused_projection_packed_fwd.cu"
#include "isect_tiles.cu"
#include "rasterize_to_pixels_bwd.cu"
#undef __GS__CALL_ // both of these files define it
#include "rasterize_to_pixels_fwd.cu"

#define NR_BIND(name) module.def(#name, &gsplat::name##_tensor)

PYBIND11_MODULE(gsplat_bindings, module) {
    pybind11::enum_<gsplat::CameraModelType>(module, "CameraModelType", pybind11::module_local())
        .value("PINHOLE", gsplat::CameraModelType::PINHOLE)
        .value("ORTHO", gsplat::CameraModelType::ORTHO)
        .value("FISHEYE", gsplat::CameraModelType::FISHEYE);
    NR_BIND(compute_sh_bwd);
    NR_BIND(compute_sh_fwd);
    NR_BIND(fully_fused_projection_bwd);
    NR_BIND(fully_fused_projection_fwd);
    NR_BIND(fully_fused_projection_packed_bwd);
    NR_BIND(fully_fused_projection_packed_fwd);
    NR_BIND(isect_offset_encode);
    NR_BIND(isect_tiles);
    NR_BIND(rasterize_to_pixels_bwd);
    NR_BIND(rasterize_to_pixels_fwd);
}
