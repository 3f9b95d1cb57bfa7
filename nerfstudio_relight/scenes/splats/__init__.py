"""What BiGS and PRTGS share: the splats' geometry, their shadows and normals, and how they are drawn."""
